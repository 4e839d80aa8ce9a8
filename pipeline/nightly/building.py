"""`model.from_last_run`: which run tonight builds on, and what it takes from it.

All that is taken is copied into the profile step's product, so that later steps never read the other run.
"""

from dataclasses import asdict, replace
from importlib.metadata import version
from typing import NamedTuple

from gerbil.errors import InputError
from gerbil.methods import build_method
from gerbil.spec.options import CAN_START
from gerbil.table.model import Model, model_to_json

from ..budget import count_chains
from ..cluster.worker import prepare
from ..products import Products
from ..published.output import FORMAT, Output, request_of
from ..published.runs import Run, open_named
from ..sampling.state import read_state, write_state
from ..store.path import DamagedError
from ..workspace import Note, Workspace
from .comparison import Delivery, compare
from .drift import find_drift
from .keeping import Keeping
from .matching import match
from .suitability import lacks_levels, outgrown, unlike_in_form, unmatchable

REFIT_SHARE = 0.1  # of the respondents at the last fit, who may be new, changed or gone before the next
FATES = {
    "unchanged": "unchanged, with their imputations kept",
    "extended": "with a later wave, and the earlier ones kept",
    "changed": "changed",
    "new": "new",
    "removed": "gone",
}


class Decision(NamedTuple):
    model: Model  # tonight's own, or the one whose fit is used again
    account: Note  # the record's `building`
    keeping: Keeping = Keeping()


def choose_base(output: Output, request: str) -> str | None:
    """The latest run; or, if that answers this very request, the one that it was to build on."""
    latest = output.latest()
    record = output.record(latest) if latest else None
    if record and request_of(record) == request:
        base: str | None = (record.get("building") or {}).get("base")
        return base
    return latest


def decide(workspace: Workspace, model: Model) -> Decision:
    """`model` is that of tonight's data."""
    products = workspace.products
    (products.profile / "observed").write_sealed(model_to_json(model).encode())
    model = products.observed()  # as stored, like the base's, so that the two compare
    prepare()
    (products.inherited / "note").write_note({"chains": 0})  # until there is something to inherit
    if products.base is None:
        return _afresh(products, model, "no run has been published here yet")
    try:
        base = open_named(workspace.output, products.base)
        unfit = "`gerbil apply` made it" if base.record.get("applied") else unmatchable(base.model, model)
    except (InputError, DamagedError):
        unfit = "it is incomplete or damaged"
    if not unfit:
        try:
            return (_keep if products.settings.from_last_run == "keep" else _start)(workspace, base, model)
        except DamagedError as error:
            if not (workspace.output.runs / products.base).holds(error.url):
                raise
            unfit = "it is incomplete or damaged"
    return _afresh(products, model, f"the run {products.base} cannot be built on, as {unfit}")


def _afresh(products: Products, model: Model, reason: str) -> Decision:
    summary = f"Started afresh: {reason}."
    return Decision(model, {"base": products.base, "used": "none", "refitted": True, "summary": summary})


def _start(workspace: Workspace, base: Run, model: Model) -> Decision:
    name = base.record["run"]
    if not (began := _inherit(workspace, base, model)):
        return _afresh(workspace.products, model, f"the run {name} was made by another method")
    return Decision(
        model, {"base": name, "used": "start", "refitted": True, "summary": f"Built on run {name}. {began}"}
    )


def _inherit(workspace: Workspace, base: Run, model: Model) -> str:
    """Leave the base's parameters where `Products.method` finds them. Says how they serve; nothing if they cannot."""
    if base.model.plan.settings.method != model.plan.settings.method or model.plan.settings.method not in CAN_START:
        return ""
    labels = [str(wave) for wave in model.waves]
    waves = [(k, labels.index(str(wave))) for k, wave in enumerate(base.model.waves) if str(wave) in labels]
    parameters = [base.parameters(k + 1) for k in range(min(base.imputations, count_chains(model.plan.settings)))]
    method = build_method(model.plan)
    if not method.inherit(build_method(base.model.plan), parameters, dict(waves)):
        return ""
    # Chains may stop early only if they begin near where they must end.
    differences = compare(
        Delivery(base.observed, base.record["rows"]), Delivery(model, workspace.notes["read"]["rows"])
    )
    doubts = {
        "much of the model is new": not method.warm,
        "the data is unlike that run's": any(found.beyond for found in differences),
        "that run's had not settled": any(each["check"] == "convergence" for each in base.record.get("findings", ()))
        or any(change.get("kind") == "convergence" for change in base.record["changes"]),
    }
    doubt = next((text for text, holds in doubts.items() if holds), None)
    workspace.products.write_inherited(base.model, parameters, waves, warm=doubt is None)
    return "The chains begin from its parameters" + (
        f", but are checked like fresh ones, as {doubt}." if doubt else "."
    )


def _keep(workspace: Workspace, base: Run, model: Model) -> Decision:
    products, name = workspace.products, base.record["run"]
    imputations = min(base.imputations, products.settings.imputations)
    counts, retyped = match(workspace, base, imputations)
    earlier = base.record.get("building") or {}
    fit = {"run": name, "changes": 0} if earlier.get("refitted", True) else earlier["fit"]
    changes = fit["changes"] + sum(counts[kind] for kind in ("new", "changed", "removed", "answered"))
    reason = _why_refit(workspace, base, model, changes)
    # Under a new fit, a released level that nobody gives any more has no code.
    recheck = retyped or bool(unlike_in_form(base.model, model) or (reason and lacks_levels(model, base.model)))
    told = "; ".join(f"{counts[kind]:,} {fate}" for kind, fate in FATES.items() if counts[kind])
    summary = f"Built on run {name}. Respondents: {told}."
    summary += f" Refitted, as {reason}." if reason else f" Not refitted: the model is that of run {fit['run']}."
    account = {"base": name, "used": "keep", "refitted": bool(reason), "respondents": counts, "summary": summary}
    if reason:
        account["summary"] = f"{summary} {_inherit(workspace, base, model)}".rstrip()
        return Decision(model, account, Keeping(imputations, True, recheck))
    kept = replace(base.model, plan=replace(base.model.plan, settings=model.plan.settings))
    return Decision(kept, account | {"fit": fit | {"changes": changes}}, Keeping(imputations, False, recheck))


def _why_refit(workspace: Workspace, base: Run, model: Model, changes: int) -> str | None:
    record = base.record
    made_by = record["format"], base.model.plan.format, record["versions"]["gerbil-pipeline"]
    if made_by != (FORMAT, model.plan.format, version("gerbil-pipeline")):
        return "another version of Gerbil made the last fit"
    if reason := outgrown(base.model, model):
        return reason
    if model.plan.settings.imputations > base.imputations:
        return "more imputations are asked for"
    if (share := changes / base.model.plan.respondents) > REFIT_SHARE:
        return f"the respondents who are new, changed or gone since the last fit come to {share:.0%} of those in it"
    if drift := find_drift(workspace):
        return f"the data has drifted: the new and changed respondents differ from the rest in {drift}"
    return None if _take_endings(workspace, base) else "the last fit's chains are no longer in .gerbil/chains"


def _take_endings(workspace: Workspace, base: Run) -> bool:
    """The chains' last parameters, and their traces, by which the fit is judged tonight as it was then."""
    folder, traces = workspace.output.chains / base.record["chains"], len(build_method(base.model.plan).traces)
    count = len([name for name in folder.names() if name.isdigit()])
    try:
        for chain in range(max(count, base.imputations)):
            ending = read_state(folder / chain / "ending")
            if any(len(values) != traces for values in ending.traces):
                return False
            write_state(ending, workspace.products.kept / "endings" / chain)
    except DamagedError:
        return False
    return True


def reuse_fit(products: Products) -> int:
    """Make the last fit's chains tonight's. Returns their number."""
    folder = products.kept / "endings"
    chains = max(len([name for name in folder.names() if name.isdigit()]), products.settings.imputations)
    for chain in range(chains):
        write_state(read_state(folder / chain), products.ending(chain))
    return chains


def as_note(decision: Decision) -> Note:
    return {"building": decision.account, "keeping": asdict(decision.keeping)}


def with_moved(account: Note, moved: int) -> Note:
    told = f" New answers or rules made {moved:,} released values impossible, over all imputations; they were replaced."
    return account | {"moved": moved, "summary": account["summary"] + told * bool(moved)}

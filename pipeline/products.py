"""Where each step's product lies, and how workers read it.

A product's folder is named by a fingerprint of all that it depends on. A changed input, setting or format therefore
names new folders for exactly the steps that it affects, and nothing stale can be taken for current.
"""

import hashlib
import json
from dataclasses import asdict, dataclass, fields, replace
from functools import lru_cache
from importlib.metadata import version

from gerbil.data.cells import Cells, Codes
from gerbil.methods import build_method
from gerbil.methods.interface import Arrays, Method
from gerbil.spec.survey import Settings, Survey
from gerbil.table.model import Model, model_from_json, model_to_json
from gerbil.table.not_at_random import declared_shifts

from .published.output import Output
from .store.arrays import pack, read_group, unpack, write_group
from .store.path import StoragePath

# Raise a step's number when what it stores changes.
FORMATS = {"read": 2, "profile": 2, "encode": 2, "sample": 2, "decode": 2, "report": 2}


def fingerprint(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, default=repr).encode()).hexdigest()[:16]


def _fingerprints(inputs: object, survey: Survey, settings: Settings, base: str | None = None) -> dict[str, str]:
    # The plan is the same whatever the chains do, and a chain is the same however many others there are.
    planned = replace(settings, seed=0, iterations=0, imputations=0, holdout=0)
    declared = asdict(survey) | {"variables": sorted(asdict(survey)["variables"].items())}
    needs = {
        "read": (inputs, declared),
        "profile": asdict(planned) if base is None else (asdict(settings), base),
        "encode": (),
        "sample": (settings.seed, settings.iterations),
        "decode": settings.imputations,
        "report": settings.holdout,
    }
    prints, previous = {}, version("gerbil-pipeline")
    for step, own in needs.items():
        prints[step] = previous = fingerprint(previous, FORMATS[step], own)
    return prints


@dataclass(frozen=True)
class Products:
    settings: Settings
    work: StoragePath  # holds the working state of every run under this output
    read: StoragePath  # the table, in pieces
    profile: StoragePath  # the model
    encode: StoragePath  # a Zarr group of cells for each chunk
    sample: StoragePath  # checkpoints
    chains: StoragePath  # finished chains. They outlive the run, so that more imputations can join them.
    decode: StoragePath  # imputed rows on their way back to the input's order
    report: StoragePath
    run: StoragePath  # what is published
    request: str  # the run's name, were it built on no other
    base: str | None  # the run that it is to build on

    @classmethod
    def locate(
        cls, output: Output, inputs: object, survey: Survey, settings: Settings, base: str | None = None
    ) -> "Products":
        request, prints = (
            _fingerprints(inputs, survey, settings)["report"],
            _fingerprints(inputs, survey, settings, base),
        )
        # Decoding writes straight into the run's folder, so it takes the run's name.
        name = prints["decode"] = prints["report"]
        work = {step: output.work / f"{step}-{own}" for step, own in prints.items()}
        chains, run = output.chains / prints["sample"], output.runs / name
        return cls(settings, output.work, chains=chains, run=run, request=request, base=base, **work)

    @property
    def kept(self) -> StoragePath:
        """What `from_last_run: keep` takes from the base."""
        return self.profile / "kept"

    @property
    def inherited(self) -> StoragePath:
        """The base's model and parameters, from which chains begin."""
        return self.profile / "inherited"

    @property
    def night_seed(self) -> int:
        """For a run that builds on another, whose random numbers it must not use again."""
        return int(self.chains.name[:7], 16)

    def model(self) -> Model:
        return _model(self.profile, self.settings)

    def observed(self) -> Model:
        """The model of this run's own data. `model` is an earlier night's if that one's fit is used again."""
        return self.model() if self.settings.from_last_run == "none" else _observed(self.profile)

    def method(self) -> Method:
        return _method(self) if self.base else _fresh_method(self.profile, self.settings)

    def write_inherited(self, base: Model, parameters: list[Arrays], waves: list[tuple[int, int]], warm: bool) -> None:
        """`waves` pairs the base's positions with tonight's. `warm` lets the chains stop early."""
        (self.inherited / "model").write_sealed(model_to_json(base).encode())
        for chain, arrays in enumerate(parameters):
            (self.inherited / chain).write_sealed(pack(arrays))
        (self.inherited / "note").write_note({"chains": len(parameters), "waves": waves, "warm": warm})

    def cells(self, chunk: int) -> Cells:
        return Cells(**read_group(self.encode / chunk))

    def write_cells(self, chunk: int, cells: Cells) -> None:
        write_group(self.encode / chunk, {field.name: getattr(cells, field.name) for field in fields(Cells)})

    def codes(self, chain: int, chunk: int, cells: Cells, shifted: bool = True) -> Codes:
        """As `not_at_random` has moved them, if it is declared; or else as the chain drew them."""
        name = f"{chunk}-shifted" if shifted and declared_shifts(self.model().survey) else chunk
        codes = cells.codes.copy()
        codes[cells.codes < 0] = read_group(self.chains / chain / name)["drawn"]
        return codes

    def write_codes(self, chain: int, chunk: int, cells: Cells, codes: Codes, shifted: bool = False) -> None:
        """Only what was drawn is stored: the answers are in the input."""
        path = self.chains / chain / (f"{chunk}-shifted" if shifted else chunk)
        write_group(path, {"drawn": codes[cells.codes < 0]}, compress=True)
        path.sync(up_to=self.chains)

    def checkpoints(self, chain: int) -> StoragePath:
        return self.sample / f"chain-{chain}"

    def ending(self, chain: int) -> StoragePath:
        """A chain's last parameters and its traces. Written after its codes, so it marks the chain finished."""
        return self.chains / chain / "ending"


@lru_cache(maxsize=1)
def _model(folder: StoragePath, settings: Settings) -> Model:
    model = model_from_json((folder / "model").read_sealed().decode())
    return replace(model, plan=replace(model.plan, settings=settings))


@lru_cache(maxsize=1)
def _observed(folder: StoragePath) -> Model:
    return model_from_json((folder / "observed").read_sealed().decode())


@lru_cache(maxsize=1)
def _fresh_method(folder: StoragePath, settings: Settings) -> Method:
    return build_method(_model(folder, settings).plan)


@lru_cache(maxsize=1)
def _method(products: Products) -> Method:
    """Of a run that builds on another."""
    plan, folder = products.model().plan, products.inherited
    note = json.loads((folder / "note").read_sealed())
    if not note["chains"]:
        return build_method(plan)
    method = build_method(replace(plan, settings=replace(plan.settings, seed=products.night_seed)))
    base = build_method(model_from_json((folder / "model").read_sealed().decode()).plan)
    parameters = [unpack((folder / chain).read_sealed()) for chain in range(note["chains"])]
    method.inherit(base, parameters, dict(note["waves"]))
    method.warm &= note["warm"]
    return method

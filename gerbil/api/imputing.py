"""Multiple imputation of a table in memory."""

import logging
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from ..data.cells import Cells
from ..mcmc.chains import Chain, advance, start_chain
from ..mcmc.convergence import PILOT_CHAINS, Traces, choose_iterations
from ..mcmc.review import review_chains
from ..methods import build_method
from ..methods.interface import Method
from ..spec.parsing import parse_settings, parse_survey
from ..spec.survey import Value
from ..table.preparing import prepare
from ..threads import side_by_side
from .frames import adapt
from .result import Draw, Result, Sampled


def _run_chains(method: Method, chunks: Sequence[Cells]) -> tuple[list[Draw], Traces]:
    """One draw for each imputation, and the traces of every chain that ran. Only the pilots' states are ever kept."""
    imputations = method.plan.settings.imputations
    pilots: dict[int, Chain] = {}

    def run(number: int, iterations: int) -> Chain:
        chain = pilots.pop(number) if number in pilots else start_chain(method, chunks, number)
        return advance(method, chunks, chain, iterations)

    def run_pilots(iterations: int) -> Traces:
        pilots.update(enumerate(side_by_side(lambda number: run(number, iterations), range(PILOT_CHAINS))))
        return np.array([pilots[number].traces for number in range(PILOT_CHAINS)])

    def finish(number: int) -> tuple[Draw, Any]:
        chain = run(number, iterations)
        assert chain.parameters is not None
        codes = [
            method.complete(cells, state, chain.parameters) for cells, state in zip(chunks, chain.states, strict=True)
        ]
        return Draw(codes, chain.parameters), chain.traces

    iterations = choose_iterations(method, run_pilots)
    finished = side_by_side(finish, range(max(imputations, len(pilots))))
    return [draw for draw, _ in finished[:imputations]], np.array([traces for _, traces in finished])


def _announcing_compiles() -> AbstractContextManager[None]:
    from numba.core.event import install_listener

    from ..methods.compiling import OnFirstCompile, notice

    return install_listener("numba:compile", OnFirstCompile(lambda: logging.getLogger("gerbil").warning(notice())))


def impute(
    frame: Any,
    variables: Mapping[Any, Any] | None = None,
    *,
    id: Hashable | None = None,
    wave: Hashable | None = None,
    weight: Hashable | None = None,
    missing: Iterable[Value] | Value = (),
    skipped: Iterable[Value] | Value = (),
    add_absent_waves: bool = False,
    imputations: int = 5,
    iterations: int | Literal["auto"] = "auto",
    seed: int = 1,
    method: str = "gerbil",
    **settings: Any,
) -> Result:
    """Impute a Polars or pandas frame, which is left as it is.

    `variables` takes what the config's block takes; columns left out are inferred. A panel is long, with one row for
    each `id` and `wave`. `missing` lists codes to impute like blanks, and `skipped` codes that mean "does not apply".
    `settings` are the other keys of the config's `model` block, such as `max_lag` and `categories_as`.

    >>> import polars as pl
    >>> frame = pl.DataFrame({"age": [23, 35, None, 61, 48], "smoker": ["no", None, "yes", "no", "yes"]})
    >>> impute(frame, imputations=2, iterations=5).completed(1).null_count().row(0)
    (0, 0)
    """
    chosen = parse_settings(
        {"imputations": imputations, "iterations": iterations, "seed": seed, "method": method} | settings
    )
    named = {"id": id, "wave": wave, "weight": weight}  # pandas allows any label
    keys = {key: str(name) for key, name in named.items() if name is not None}
    survey = parse_survey(
        keys | {"missing": missing, "skipped": skipped, "add_absent_waves": add_absent_waves}, variables
    )
    source = adapt(frame, survey)
    prepared = prepare(source.table, source.survey, chosen)
    sampler = build_method(prepared.model.plan)
    # Threaded sums would make results depend on the machine's cores.
    with threadpool_limits(1, "blas"), _announcing_compiles():
        draws, traces = _run_chains(sampler, prepared.chunks)
    reviewed = review_chains(sampler, (draw.parameters for draw in draws), traces)
    if unsettled := [change for change in reviewed if change.kind == "convergence"]:
        names = ", ".join(repr(change.item) for change in unsettled)
        warnings.warn(
            f"The chains have not converged for {names}: {unsettled[0].reason}.", RuntimeWarning, stacklevel=2
        )
    changes = (*prepared.changes, *reviewed)
    return Result(source, prepared._replace(changes=changes), Sampled(sampler, traces), draws)

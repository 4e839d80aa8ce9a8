"""Multiple imputation of a table in memory."""

import logging
import warnings
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from ..data.cells import Cells
from ..discovery.learning import learn_model
from ..discovery.reviewing import review_table
from ..errors import InputError, refusing_unknown_keywords
from ..mcmc.convergence import Traces
from ..mcmc.in_memory import run_chains
from ..mcmc.review import review_chains
from ..methods import build_method
from ..methods.interface import Method
from ..spec.parsing import SETTING_KEYS, SURVEY_KEYS, parse_settings, parse_survey
from ..spec.survey import Value
from ..table.preparing import Prepared, prepare
from ..table.thinning import encode_sample, sample_chunks
from ..threads import side_by_side
from .frames import adapt
from .result import Draw, Result, Sampled
from .warning import warnings_of


def _run_chains(method: Method, prepared: Prepared) -> tuple[list[Draw], Traces]:
    """One draw for each imputation, and the traces of every chain that gave one or might have."""

    def draw_sample() -> list[Cells]:
        frames, model = prepared.frames, prepared.model
        return side_by_side(lambda own: encode_sample((frames[k] for k in own), model), sample_chunks(len(frames)))

    endings = run_chains(method, prepared.chunks, draw_sample)[0]
    draws = [Draw(each.codes, each.parameters) for each in endings[: method.plan.settings.imputations]]
    return draws, np.array([each.traces for each in endings])


def _announcing_compiles() -> AbstractContextManager[None]:
    from numba.core.event import install_listener

    from ..methods.compiling import OnFirstCompile, notice

    return install_listener("numba:compile", OnFirstCompile(lambda: logging.getLogger("gerbil").warning(notice())))


def _id_names(id: object, frame: Any) -> str | list[str] | None:
    """In pandas, a tuple may be one column's label."""
    is_label = isinstance(id, tuple) and id in list(getattr(frame, "columns", ()))
    return None if id is None else list(map(str, id)) if isinstance(id, list | tuple) and not is_label else str(id)


@refusing_unknown_keywords
def impute(
    frame: Any,
    variables: Mapping[Any, Any] | None = None,
    *,
    id: Hashable | list[Hashable] | None = None,
    wave: Hashable | None = None,
    weight: Hashable | None = None,
    cluster: Hashable | Sequence[Hashable] | None = None,
    strata: Hashable | None = None,
    replicate_weights: Mapping[str, Any] | None = None,
    missing: Iterable[Value] | Value | None = (),
    skipped: Iterable[Value] | Value | None = (),
    add_absent_waves: bool | None = False,
    edits: Iterable[str] | str | None = (),
    imputations: int | None = 5,
    iterations: int | Literal["auto"] | None = "auto",
    seed: int | None = 1,
    method: str | None = "gerbil",
    categories_as: Literal["indicators", "latents"] | None = "indicators",
    max_lag: int | None = 1,
    max_series_lag: int | None = None,
    bootstrap: bool | None = True,
    holdout: float | None = 0.0,
    learn_edits: bool | None = True,
    interactions: Literal["auto", "none"] | Iterable[str] | None = "auto",
    learn_skips: bool | None = False,
    from_last_run: Literal["none"] | None = "none",
) -> Result:
    """Impute a table in memory. For any option, None means its default.

    Parameters
    ----------
    frame
        A Polars or pandas frame, which is left as it is. A panel is long, with a row for each `id` and `wave`.
    variables
        What the config's `variables` block takes, such as {"job": "categorical"}. Columns left out are inferred.
    id
        The column that identifies a respondent, or a list of columns that do so together.
    wave
        The column that names a panel's wave.
    weight
        The column of sampling weights. It predicts, and is never imputed.
    cluster
        The column of the sample's clusters, or nested ones, outermost first. Each level has random effects.
    strata
        The column of the sample's strata. They predict, and are never imputed.
    replicate_weights
        Such as {"columns": "repwt*", "method": "fay", "rho": 0.5}. They are carried through for `Result.pool`.
    missing
        Codes to impute like blanks.
    skipped
        Codes that mean "does not apply".
    add_absent_waves
        Whether to add and impute a row for each wave that a respondent missed.
    edits
        Conditions in SQL that no completed row may make false, such as "onset <= age".
    imputations
        The number of completed tables, each from its own chain.
    iterations
        The length of each chain. "auto" runs until the chains have settled, and in a large table they
        share their warm-up.
    seed
        The same seed gives the same imputations.
    method
        "gerbil", "chained", "hotdeck" or "hybrid".
    categories_as
        How a discrete item predicts under "gerbil": by "indicators" of its levels, or by its "latents".
    max_lag
        How many waves apart two different items may predict each other.
    max_series_lag
        The same within one item. By default, all its waves predict each other.
    bootstrap
        False gives "hotdeck" in its published form, whose intervals are too narrow.
    holdout
        The share of answers that the hold-out check hides. It changes no imputation.
    learn_edits
        Whether to keep the relations that the observed answers never break, where chance cannot explain that.
    interactions
        "auto" finds the products of two items that predict a third. A list, such as ["sex:age"], adds to them.
    learn_skips
        Whether to leave unfilled the items that some group was never asked. By default they are filled, with a warning.
    from_last_run
        Only "none": a table in memory has no last run. `gerbil_pipeline.run` takes "start" and "keep".

    Returns
    -------
    Result
        The imputations, with the decisions that were made and the diagnostics.

    Raises
    ------
    InputError
        If the data or an option is at fault, or the method cannot honour an option.

    Warns
    -----
    RuntimeWarning
        Of each finding that costs little to find, such as chains that have not converged.
        `Result.diagnostics` has them all.

    Examples
    --------
    >>> import polars as pl
    >>> frame = pl.DataFrame({"age": [23, 35, None, 61, 48], "smoker": ["no", None, "yes", "no", "yes"]})
    >>> impute(frame, imputations=2).completed(1).null_count().row(0)
    (0, 0)
    """
    # An argument reaches the parser of the config's key of the same name.
    given = dict(locals())
    given |= {key: str(given[key]) for key in ("wave", "weight", "strata") if given[key] is not None}  # any label
    given["id"] = _id_names(id, frame)
    settings = parse_settings({key: given.get(key) for key in SETTING_KEYS})
    if settings.from_last_run != "none":
        raise InputError(
            "`from_last_run` needs a published run to build on, and `gerbil.impute` keeps none. "
            "Use `gerbil_pipeline.run` with an `output.path`, or `Result.apply` for new respondents."
        )
    survey = parse_survey({key: given.get(key) for key in SURVEY_KEYS}, variables, edits=edits)
    source = adapt(frame, survey)
    survey, guesses = review_table(source.table, source.survey)
    prepared = prepare(source.table, survey, settings, learn_model)
    sampler = build_method(prepared.model.plan)
    # Threaded sums would make results depend on the machine's cores.
    with threadpool_limits(1, "blas"), _announcing_compiles():
        draws, traces = _run_chains(sampler, prepared)
    endings = [draw.parameters for draw in draws]
    changes = (*guesses, *prepared.changes, *review_chains(sampler, endings, traces))
    result = Result(source, prepared._replace(changes=changes), Sampled(sampler, traces), draws)
    for message in warnings_of(prepared.model, sampler, traces, endings, changes, result._count_flags):
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return result

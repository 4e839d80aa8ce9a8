"""What the diagnostics need to know of one chunk."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from ..data.cells import RESTRICTED, Cells, Codes
from ..data.plan import Column, Plan
from ..methods.interface import Arrays
from .associations import tally_associations
from .groups import GROUPS
from .sample import REPLICATES, choose, choose_with_clusters, renumbered
from .scales import count_waves, scales_of

if TYPE_CHECKING:
    from ..table.model import Model

# Associations come from a random sample of about this many cells, in the first REPLICATES imputations.
ASSOCIATION_CELLS = 4_000_000


def tally(model: "Model", cells: Cells, completed: Iterable[Codes], unshifted: Iterable[Codes] = ()) -> Arrays:
    """Counts and sums over a chunk, given its settled codes (see `decoding.settle`) in each imputation, in order.

    The entry "sample" holds some respondents' codes, as given and then as imputed: it is as confidential as the data.
    The checks on it judge the model, so it comes from the `unshifted` imputations, if `not_at_random` moved them.
    """
    plan, codes = model.plan, cells.codes
    scales = scales_of(plan)
    wanted = [np.flatnonzero(row) for row in cells.wanted]
    sampled = choose_with_clusters(plan, cells)
    paired = choose(plan, codes.shape[1], max(ASSOCIATION_CELLS / max(len(scales) * count_waves(plan), 1), 5000))
    drawn = [np.zeros(len(column.support) - RESTRICTED, np.int64) for column in plan.columns]
    imputations, samples, pairs, unshifted = 0, [], [], iter(unshifted)
    for imputation in completed:
        imputations += 1
        for column, counts, row, at in zip(plan.columns, drawn, imputation, wanted, strict=True):
            counts += count_codes(column, row[at])
        if imputations <= REPLICATES:
            samples.append(next(unshifted, imputation)[:, sampled])
            pairs.append(imputation[:, paired])

    # The first axis is [cells as given, wanted cells as imputed].
    given = [count_codes(column, row) for column, row in zip(plan.columns, codes, strict=True)]
    groups, sums = np.zeros((2, len(codes), GROUPS)), np.zeros((2, len(codes)))
    for scale in scales:
        for k, values in scale.values.items():
            for side, seen in enumerate((given[k], drawn[k] / imputations)):
                groups[side, k] = np.bincount(scale.groups.of_code[k], seen[-RESTRICTED:], GROUPS)
                sums[side, k] = (seen[-RESTRICTED:] * values).sum()
    return {
        "respondents": np.array([codes.shape[1]]),
        "groups": groups,
        "sums": sums,
        "participation": participation(plan, codes),
        "sample": np.stack([codes[:, sampled], *samples]),
        "sample clusters": renumbered(cells.clusters[..., sampled]) if cells.clusters.size else cells.clusters,
        **tally_associations(plan, codes[:, paired], pairs),
    }


def combine(total: Arrays, tallies: Arrays) -> Arrays:
    """Fold in one more chunk's tallies. Runners fold from the left, in chunk order."""
    numbers = tallies["sample clusters"] + total["sample clusters"].max((1, 2), keepdims=True, initial=-1) + 1
    return {
        name: np.concatenate([total[name], part], axis=-1)
        if name in ("sample", "sample clusters")
        else total[name] + part
        for name, part in (tallies | {"sample clusters": numbers}).items()
    }


def count_codes(column: Column, codes: Codes) -> NDArray[np.intp]:
    """How often each code occurs, from RESTRICTED up."""
    return np.bincount(
        np.maximum(codes, RESTRICTED, dtype=np.intp) - RESTRICTED, minlength=len(column.support) - RESTRICTED
    )


def participation(plan: Plan, codes: Codes) -> NDArray[np.intp]:
    """[3, wave]: the respondents who answer at a wave, who have answered by it, and who answer at it or later."""
    answered = np.zeros((count_waves(plan), codes.shape[1]), bool)
    for wave, row in enumerate(answered):
        columns = [k for k, column in enumerate(plan.columns) if column.wave == wave]
        # A complete column, such as age, may be known of someone who did not take part.
        for k in [k for k in columns if plan.columns[k].role == "imputed"] or columns:
            row |= codes[k] >= 0
    joined, staying = np.logical_or.accumulate(answered), np.logical_or.accumulate(answered[::-1])[::-1]
    return np.count_nonzero([answered, joined, staying], axis=2)

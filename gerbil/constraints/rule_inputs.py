"""What the skip rules read, for respondents with a missing gate. Codes alone would not do: a rule such as
`income > 1000` is judged on the real answer, not on its bin, and may read columns that are not in the model."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from ..data.cells import Codes
from ..data.coding import by_wave, fill_blanks, otherwise_codes
from ..data.entries import ANSWER, OTHERWISE, SKIP, Entries, Mask
from ..data.logic import Routing
from ..data.plan import Plan


@dataclass(frozen=True, eq=False)
class RuleInputs:
    respondents: NDArray[np.intp]  # increasing positions in the chunk
    waves: int
    entries: Mapping[str, Entries]

    def about(self, respondents: NDArray[np.intp]) -> "RuleInputs":
        cells = np.arange(self.waves)[:, None] * len(self.respondents) + self.respondents.searchsorted(respondents)
        return RuleInputs(
            respondents, self.waves, {name: each.take(cells.ravel()) for name, each in self.entries.items()}
        )

    def completed(self, plan: Plan, codes: Codes) -> dict[str, Entries]:
        """The entries as they stand given `codes`, [column, one of these respondents]."""
        return {
            name: given_codes(plan, indices, entries, codes[indices])
            if (indices := plan.indices.get(name))
            else entries
            for name, entries in self.entries.items()
        }


def given_codes(plan: Plan, indices: list[int], entries: Entries, codes: Codes) -> Entries:
    """Fill a gate's blanks. An `otherwise` value behind which another answer was imputed can only be a skip."""
    if (held := entries.state == OTHERWISE).any():
        own = otherwise_codes(plan, indices)[:, None]
        other = by_wave((own >= 0) & (codes >= 0) & (codes != own), len(held) // codes.shape[1]).ravel()
        entries = Entries(entries.values, np.where(held & other, np.int8(SKIP), entries.state))
    is_input = plan.columns[indices[0]].item.name in plan.logic.inputs
    return fill_blanks(plan, indices, entries, codes) if is_input else entries


def pack(rule_inputs: RuleInputs, plan: Plan) -> NDArray[np.uint8]:
    """As Arrow bytes, which keep any type, so that Cells stay plain arrays."""
    columns: dict[str, pl.Series] = {
        "respondent": pl.Series(np.tile(rule_inputs.respondents, rule_inputs.waves), dtype=pl.Int32)
    }
    for k, name in enumerate(plan.logic.columns):
        columns[f"state {k}"] = pl.Series(rule_inputs.entries[name].state)
        if name in plan.logic.inputs:
            columns[f"values {k}"] = rule_inputs.entries[name].values
    return np.frombuffer(pl.DataFrame(columns).write_ipc_stream(None, compression="lz4").getvalue(), np.uint8)


def unpack(packed: NDArray[np.uint8], plan: Plan) -> RuleInputs:
    frame = pl.read_ipc_stream(packed.tobytes())
    repeated = frame["respondent"].to_numpy()
    waves = int(np.count_nonzero(repeated == repeated[0]))
    unread = pl.repeat(None, len(frame), eager=True)
    entries = {
        name: Entries(frame.get_column(f"values {k}", default=unread).alias(""), frame[f"state {k}"].to_numpy())
        for k, name in enumerate(plan.logic.columns)
    }
    return RuleInputs(repeated[: len(frame) // waves].astype(np.intp), waves, entries)


def breaches(routing: Routing, entries: Mapping[str, Entries]) -> dict[str, Mask]:
    """Each follow-up's cells that hold an answer though not asked, or a skip code though asked."""
    return {
        name: ((entries[name].state == ANSWER) & ~routing.possibly[name]) | ((entries[name].state == SKIP) & surely)
        for name, surely in routing.surely.items()
    }

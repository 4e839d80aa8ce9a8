"""The equations as a graph, and its tight links: those along which one answer nearly decides another."""

from typing import NamedTuple

import numpy as np

from ..model.system import System
from ..model.terms import SERIES
from ..numerics.registers import Doubles, Flags, Floats, Indices
from ..p_step.priors import Priors

TIGHT = 2.0  # a coefficient over its equation's standard deviation; between standardised latents, a correlation of 0.9
CARRIES = 2.75  # likewise, from which a latent is worth carrying along: its two laws then overlap by a sixth
RARE = 0.01  # one of several levels with a smaller share holds too few cells to be worth a draw for all the others


class Links(NamedTuple):
    """Equations are numbered as the parameters are. Each `starts` cuts the array after it into lists."""

    rows: Indices  # by equation: of its latent
    equation_blocks: Indices  # by equation
    equation_of: Indices  # by latent row
    term_starts: Indices  # by equation
    term_rows: Indices
    use_starts: Indices  # by row: the terms in which it predicts
    use_terms: Indices
    use_equations: Indices
    is_onset: Flags  # by block
    coefficients: Floats  # by term
    sd: Floats  # by equation
    tight_starts: Indices  # by block: the blocks that it nearly decides
    tight_blocks: Indices
    carries: Flags  # by tight link
    roots: Indices  # the blocks from which a joint draw may begin


class Graph:
    def __init__(self, system: System, priors: Priors) -> None:
        rows, count = np.ascontiguousarray(priors.equations["row"]), len(priors.equations)
        block_of, equation_of = np.full(system.size, -1), np.zeros(system.size, np.intp)
        common, indicator = np.ones(system.size, bool), np.full(system.size, -1)
        for k, (block, first) in enumerate(zip(system.blocks, system.first_rows, strict=True)):
            block_of[first : first + block.width] = k
            indicator[first + block.latents : first + block.width] = np.arange(block.width - block.latents)
            if block.indicators is not None and len(block.counts) > 2 and not block.series:
                shares = np.average(block.indicators, axis=0, weights=block.counts + 1e-9)
                common[first + block.latents : first + block.width] = np.minimum(shares, 1 - shares) >= RARE
        equation_of[rows] = np.arange(count)
        self._parents, self._children = np.where(common, block_of, -1), block_of[rows]  # by row, and by equation
        self._terms = np.diff(priors.starts)[:count]
        owners = np.arange(count).repeat(self._terms)
        # An equation's terms for one level of its own item, at all earlier waves, and the last term of each such set.
        self._past = np.flatnonzero((priors.groups[: len(owners)] == SERIES) & (indicator[priors.rows] >= 0))[::-1]
        keys = owners[self._past] * system.size + indicator[priors.rows[self._past]]
        _, last, self._past_set = np.unique(keys, return_index=True, return_inverse=True)
        self._last_past = self._past[last]
        uses, none, nowhere = np.argsort(priors.rows, kind="stable"), np.zeros(0, np.float32), np.zeros(0, np.intp)
        self.unlinked = Links(
            rows=rows,
            equation_blocks=system.equation_blocks.of_block[block_of[rows]],
            equation_of=equation_of,
            term_starts=priors.starts,
            term_rows=priors.rows,
            use_starts=priors.rows[uses].searchsorted(np.arange(system.size + 1)),
            use_terms=uses,
            use_equations=owners[uses],
            is_onset=np.array([bool(block.series) for block in system.blocks], bool),
            coefficients=none,
            sd=none,
            tight_starts=nowhere,
            tight_blocks=nowhere,
            carries=np.zeros(0, bool),
            roots=nowhere,
        )

    def links(self, coefficients: Doubles, variances: Doubles) -> Links:
        """They depend on the parameters alone, on which the I step conditions anyway."""
        graph, sd, is_onset = self.unlinked, np.sqrt(variances), self.unlinked.is_onset
        own, count = coefficients[: len(graph.term_rows)], max(len(is_onset), 1)
        # Several waves at one level may decide the next where none does alone. The last of them stands for all.
        size, together = np.abs(own), np.bincount(self._past_set, own[self._past])
        size[self._last_past] = np.maximum(size[self._last_past], together)
        tight = np.flatnonzero(size > (TIGHT * sd).repeat(self._terms))
        tight = tight[self._parents[graph.term_rows[tight]] >= 0]
        owners = graph.term_starts.searchsorted(tight, "right") - 1
        pairs = self._parents[graph.term_rows[tight]] * count + self._children[owners]
        linked, strong = np.unique(pairs), np.abs(own[tight]) > CARRIES * sd[owners]
        parents, children = np.divmod(linked, count)
        return self.unlinked._replace(
            coefficients=own.astype(np.float32),
            sd=sd.astype(np.float32),
            tight_starts=parents.searchsorted(np.arange(count + 1)),
            tight_blocks=children,
            carries=np.isin(linked, pairs[strong]),
            roots=np.union1d(parents, np.flatnonzero(is_onset)),
        )

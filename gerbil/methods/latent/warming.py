"""Compile the kernels before any data needs them, by a few steps of a chain on a made-up table.

The sweep takes longest to compile. A second process can do the other kernels meanwhile, by leaving the sweep out.
"""

import numpy as np
import polars as pl

from ...data.cells import Cells
from ...spec.survey import Settings, Survey, Variable
from ...table.preparing import prepare
from ..interface import Key
from .i_step.inputs import Given
from .numerics.registers import Floats
from .sampler import LatentNormal

ROWS = 60


class WithoutSweep(LatentNormal):
    def _sweep(self, latents: Floats, cells: Cells, given: Given, rng: np.random.Generator) -> tuple[Floats, Floats]:
        matrix = rng.standard_normal((self.system.size + self.products.bases, ROWS), np.float32)
        return latents, matrix


def compile_kernels(with_sweep: bool) -> None:
    row = pl.int_range(ROWS)
    table = pl.select(amount=pl.when(row % 7 > 0).then(row**2 % 47), grade=pl.when(row % 5 > 0).then(row % 4))
    survey = Survey(variables={"amount": Variable("continuous"), "grade": Variable("ordinal")})
    model, _, [cells], _ = prepare(table, survey, Settings())
    method = (LatentNormal if with_sweep else WithoutSweep)(model.plan)
    state, statistics = method.start(cells, Key(1, 0, 0, 0))
    parameters = None
    for step in (1, 2):
        parameters = method.draw(statistics, parameters, Key(1, 0, step))
        state, statistics = method.update(cells, state, parameters, Key(1, 0, step, 0))

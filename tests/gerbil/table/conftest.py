import numpy as np
import pytest

import gerbil
from gerbil.constraints.restricting import scan_joint_gates
from gerbil.data.cells import RESTRICTED
from gerbil.methods.interface import Method
from gerbil.spec.parsing import parse_variables
from gerbil.spec.survey import Settings, Survey
from gerbil.table.preparing import prepare


class Anyhow(Method):
    """Draws uniformly among the admissible codes, so that whatever a method may return does turn up."""

    def _draw(self, cells, key):
        generator, codes = key.generator(), cells.codes.copy()
        for index, column in enumerate(self.plan.columns):
            if column.role == "imputed":
                gaps, restricted = cells.codes[index] < 0, cells.codes[index] <= RESTRICTED
                codes[index, gaps] = generator.integers(len(column.support), size=gaps.sum())
                if restricted.any():
                    sets = cells.admissible[RESTRICTED - cells.codes[index, restricted]]
                    codes[index, restricted] = (sets * generator.uniform(1, 2, sets.shape)).argmax(1)
        return codes

    def start(self, cells, key):
        return {"codes": self._draw(cells, key)}, {}

    def draw(self, statistics, previous, key):
        return {}

    def update(self, cells, state, parameters, key):
        return self.start(scan_joint_gates(self.plan, cells, key.step, lambda who: state["codes"][:, who]), key)

    def trace(self, statistics):
        return np.zeros(0)

    def complete(self, cells, state, parameters):
        return state["codes"]

    def apply(self, cells, parameters, key):
        return self._draw(cells, key)

    def footprint(self, respondents):
        return 0, 0


@pytest.fixture(scope="module")
def impute():
    """`gerbil.impute` with the method above: the table layer's promises must hold whatever is drawn."""

    def run(frame, variables=None, **options):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("gerbil.api.imputing.build_method", Anyhow)
            return gerbil.impute(frame, variables, **{"imputations": 2, "iterations": 3} | options)

    return run


@pytest.fixture(scope="module")
def prepared():
    def run(frame, variables=None, settings=None, **layout):
        return prepare(frame, Survey(variables=parse_variables(variables), **layout), settings or Settings())

    return run


@pytest.fixture(scope="module")
def changes():
    """A result's or a preparation's changes to one item, as {change: reason}."""
    return lambda result, name: {change.change: change.reason for change in result.changes if change.item == name}

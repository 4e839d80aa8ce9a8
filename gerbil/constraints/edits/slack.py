"""The missing cells that no edit can limit, whatever the other cells turn out to hold.

Most cells that an edit reads are of this kind: `age >= 15 OR NOT married` says nothing of an adult. They are drawn and
decoded like cells under no edit, which is several times faster.
"""

import numpy as np
from numpy.typing import NDArray

from ...data.cells import Codes
from ...data.edits import UNKNOWN
from .propagation import Status
from .system import AT_MOST, EQUAL, LESS, Doubles, Grounding, System

Mask = NDArray[np.bool_]


def slack_cells(grounding: Grounding, domains: Doubles, status: Status, codes: Codes, undecided: Mask) -> Mask:
    """[respondent, slot], like the arguments. `undecided` has the cells that may turn out not to be asked."""
    system, plan = grounding.system, grounding.plan
    slack = (status == UNKNOWN) & ~undecided & system.slots["drawn"] & ~system.slots["gate"]
    for index, slot in grounding.slot_of.items():
        column, described = plan.columns[index], system.slots[slot]
        rows = np.flatnonzero(slack[:, slot])
        slack[:, slot] = False
        if column.tails or column.item.name in plan.edits.loose or not len(rows):
            continue
        values, (low, high), code = grounding.values(column), domains[rows, slot].T, codes[rows, slot]
        slack[rows[(code >= 0) & (low == high) & (low == values[code.clip(0)])], slot] = True  # deduced, and coded
        rows = rows[(code < 0) & (low <= values.min()) & (high >= values.max())]
        for clause in system.links["clause"][described["first_link"] : described["end_link"]]:
            atoms = range(system.clauses[clause], system.clauses[clause + 1])
            rows = rows[np.any([_is_certain(system, atom, domains, undecided, rows) for atom in atoms], axis=0)]
        slack[rows, slot] = True
    return slack


def _is_certain(system: System, number: int, domains: Doubles, undecided: Mask, rows: NDArray[np.intp]) -> Mask:
    """Whether an atom holds all over these respondents' domains. A null never makes it false."""
    atom = system.atoms[number]
    terms = system.terms[atom["first"] : atom["end"]]
    own = np.ix_(rows, terms["slot"])
    with np.errstate(invalid="ignore"):  # of infinities, which leave the atom uncertain
        low, high = (domains[:, :, end][own] * terms["weight"] for end in range(2))
        least, most = (atom["constant"] + pick(low, high).sum(1) for pick in (np.minimum, np.maximum))
        margin = 2 * atom["tolerance"] * np.maximum(np.abs(low), np.abs(high)).sum(1)
    by_relation = {LESS: most < -margin, AT_MOST: most <= 0, EQUAL: (least == 0) & (most == 0)}
    holds: Mask = by_relation.get(atom["relation"], (least > margin) | (most < -margin))
    return (holds | np.isnan(low).any(1)) & ~undecided[own].any(1)

"""Model formulas. Formulaic parses the terms and codes the contrasts, but is given no user's text to evaluate."""

import ast
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
import polars as pl
from formulaic.errors import FormulaicError

from ..errors import InputError
from .expressions import Translator
from .regression import Doubles

# Text in quotes, a name in backticks, a name with a dot (as R has them), or R's sign for a power.
_SPECIAL = re.compile(r"""("[^"]*"|'[^']*')|`([^`]+)`|\b([^\W\d]\w*\.[\w.]*+)(?!\()|\^""")


@dataclass(frozen=True, eq=False)
class Factor:
    """One variable of a formula, such as `log(income)` or `C(job)`."""

    label: str
    values: pl.Expr
    categorical: bool
    column: str | None = None  # set where the values are a column's own
    reference: Any = None


@dataclass(frozen=True, eq=False)
class Formula:
    """Its expressions read `columns` under the names "0", "1"..."""

    outcome: Factor
    factors: Mapping[str, Factor]  # by their names in `terms`
    terms: str  # such as "1 + f0 + f0:f1"
    offsets: tuple[Factor, ...]
    groups: Mapping[str, Factor]  # what the estimates are by
    columns: tuple[str, ...]

    @property
    def variables(self) -> dict[str, Factor]:
        return {"y": self.outcome, **self.factors, **self.groups}


def parse_formula(text: str, schema: Mapping[str, pl.DataType], by: Sequence[str] = ()) -> Formula:
    """Parse `y ~ x + C(job)`. A formula without `~` asks for a mean. `by` holds columns, or terms such as I(x > 0)."""
    quoted: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if (name := found[2] or found[3]) is None:
            return found[1] or "**"
        return quoted.setdefault(name, f"_quoted_{len(quoted)}_")

    left, right = _sides(_SPECIAL.sub(stand_in, text), text)
    grouping = [
        ast.Name(quoted.setdefault(name, f"_quoted_{len(quoted)}_"))
        if name in schema
        else _node(_sides(_SPECIAL.sub(stand_in, name), name)[0][0].factors[0])
        for name in by
    ]
    translator = Translator(schema, {alias: name for name, alias in quoted.items()})
    groups = {f"g{at}": _factor(node, translator, forced=True) for at, node in enumerate(grouping)}
    outcome = _factor(_node(left[0].factors[0]), translator)
    names: dict[str, str] = {}
    factors, terms, offsets = {}, [], []
    for term in right:
        match [_node(part) for part in term.factors]:
            case [ast.Constant(1)]:
                terms.append("1")
            case [ast.Call(ast.Name("offset"), [argument], []) as call]:
                offsets.append(Factor(translator.as_typed(call), translator.number(argument), categorical=False))
            case nodes:
                for part, node in zip(term.factors, nodes, strict=True):
                    factors[names.setdefault(part.expr, f"f{len(names)}")] = _factor(node, translator)
                terms.append(":".join(names[part.expr] for part in term.factors))
    if not terms:
        raise InputError(f"The formula {text!r} leaves nothing to estimate. For a mean, write y ~ 1.")
    return Formula(outcome, factors, " + ".join(["0", *terms]), tuple(offsets), groups, tuple(translator.columns))


def _sides(safe: str, text: str) -> tuple[Any, Any]:
    advice = "Write it like y ~ x + C(job), with `backticks` round a name that is not a plain word."
    try:
        parsed: Any = formulaic.Formula(safe if "~" in safe else f"{safe} ~ 1")
    except (FormulaicError, SyntaxError, ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise InputError(f"The formula {text!r} cannot be read: {cause}. {advice}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    if not isinstance(left, formulaic.SimpleFormula) or not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f"The formula {text!r} needs one ~ after its outcome, and no |. {advice}")
    if len(left) != 1 or len(left[0].factors) != 1:
        raise InputError(f"The formula {text!r} needs exactly one outcome. Put arithmetic inside I(), as in I(a + b).")
    return left, right


def _node(part: Any) -> ast.expr:
    if part.eval_method.value == "lookup":
        return ast.Name(part.expr)
    try:
        return ast.parse(part.expr, mode="eval").body
    except SyntaxError:
        raise InputError(f"{part.expr} cannot be read. If it is a column, put `backticks` round it.") from None


def _factor(node: ast.expr, translator: Translator, forced: bool = False) -> Factor:
    label = translator.column_of(node) or translator.as_typed(node)
    reference = None
    match node:
        case ast.Call(ast.Name("C"), [inner], []):
            node, forced = inner, True
        case ast.Call(ast.Name("C"), [inner], [ast.keyword("ref", level)]):
            label, node, reference, forced = f"C({translator.as_typed(inner)})", inner, _level(level), True
        case ast.Call(ast.Name("C")):
            raise InputError(f"{label} cannot be read. Write C(job), or C(job, ref='clerk') to choose the reference.")
    values = translator.value(node)
    if not values.meta.root_names():
        raise InputError(f"{label} uses no column. Remove it from the formula.")
    categorical = forced or translator.dtype(values) == pl.String
    return Factor(
        label, values if categorical else values.cast(pl.Float64), categorical, translator.column_of(node), reference
    )


def _level(node: ast.expr) -> Any:
    match node:
        case ast.Constant(level):
            return level
        case ast.UnaryOp(ast.USub(), ast.Constant(int() | float() as size)):
            return -size
    raise InputError(f"The reference level {ast.unparse(node)} must be a number, or text in quotes.")


class Design:
    """Turns batches of evaluated factors into model matrices that all have the same columns."""

    def __init__(self, formula: Formula, levels: Mapping[str, Sequence[Any]]) -> None:
        self._formula = formula
        self._levels = levels
        one_row = self._table({name: np.zeros(1, dtype=np.int64) for name in formula.factors}, 1)
        self._spec = formulaic.model_matrix(formula.terms, one_row, context={}, output="numpy").model_spec
        self.names = [re.sub(r"(f\d+)(?:\[(T\.)?(\d+)\])?", self._label, name) for name in self._spec.column_names]
        self.positions = {
            ":".join(formula.factors[part.expr].label for part in term.factors): positions
            for term, positions in self._spec.term_indices.items()
            if term.degree
        }

    def matrix(self, frame: pl.DataFrame) -> Doubles:
        values = {name: self._numbers(frame[name]) for name in self._formula.factors}
        return np.asarray(self._spec.get_model_matrix(self._table(values, frame.height), context={}), dtype=np.float64)

    def _numbers(self, values: pl.Series) -> np.ndarray:
        if levels := self._levels.get(values.name):
            values = values.replace_strict(pl.Series(levels, dtype=values.dtype), range(len(levels)))
        return values.to_numpy()

    def _table(self, values: Mapping[str, np.ndarray], rows: int) -> pd.DataFrame:
        columns = {
            name: pd.Categorical.from_codes(own, range(len(self._levels[name]))) if name in self._levels else own
            for name, own in values.items()
        }
        return pd.DataFrame(columns, index=range(rows))

    def _label(self, found: re.Match[str]) -> str:
        name, treatment, code = found.groups("")
        label = self._formula.factors[name].label
        return f"{label}[{treatment}{level_text(self._levels[name][int(code)])}]" if code else label


def level_text(level: Any) -> str:
    """Statistical packages store whole numbers as floats; their users know them as 1, not 1.0."""
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)

"""Translates the arithmetic inside a formula into Polars. The text is parsed, never run."""

import ast
import operator
from collections.abc import Callable, Mapping
from typing import Any

import polars as pl

from ..errors import InputError, nearest

FUNCTIONS: dict[str, Callable[[pl.Expr], pl.Expr]] = {
    "abs": pl.Expr.abs,
    "exp": pl.Expr.exp,
    "log": pl.Expr.log,
    "log10": pl.Expr.log10,
    "log1p": pl.Expr.log1p,
    "log2": lambda values: values.log(2),
    "sqrt": pl.Expr.sqrt,
}
ARITHMETIC: dict[type, Callable[[Any, Any], Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
COMPARISONS: dict[type, Callable[[Any, Any], Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}


def require_column(name: str, schema: Mapping[str, pl.DataType]) -> str:
    if name not in schema:
        raise InputError(f"The data has no column {name!r}. {nearest(name, schema)}")
    return name


class Translator:
    """Builds expressions over columns named "0", "1"..., since Polars takes some names for patterns.

    `columns` lists the data's columns in that order. `quoted` maps stand-ins to the names that were in backticks.
    """

    def __init__(self, schema: Mapping[str, pl.DataType], quoted: Mapping[str, str]) -> None:
        self.schema = schema
        self.quoted = quoted
        self.columns: list[str] = []

    def as_typed(self, node: ast.expr | str) -> str:
        text = node if isinstance(node, str) else ast.unparse(node)
        for stand_in, name in self.quoted.items():
            text = text.replace(stand_in, name if name.replace(".", "_").isidentifier() else f"`{name}`")
        return text

    def column_of(self, node: ast.expr) -> str | None:
        """The column that the node names, if it is a bare name."""
        return self.quoted.get(node.id, node.id) if isinstance(node, ast.Name) else None

    def dtype(self, values: pl.Expr) -> pl.DataType:
        empty = pl.LazyFrame(schema={str(at): self.schema[name] for at, name in enumerate(self.columns)})
        return empty.select(values).collect_schema().dtypes()[0]

    def value(self, node: ast.expr) -> pl.Expr:
        if (name := self.column_of(node)) is not None:
            if require_column(name, self.schema) not in self.columns:
                self.columns.append(name)
            values, dtype = pl.col(str(self.columns.index(name))), self.schema[name]
            if dtype.is_nested() or dtype in (pl.Binary, pl.Object, pl.Duration):
                raise InputError(f"Column {name!r} holds {dtype}, which a formula cannot use. Leave it out.")
            return values if dtype.is_numeric() or dtype == pl.Boolean else values.cast(pl.String)
        match node:
            case ast.Constant(int() as huge) if huge >= 2**63:
                return pl.lit(float(str(huge)))
            case ast.Constant(str() | int() | float() as constant):
                return pl.lit(constant)
            case ast.UnaryOp(ast.USub(), operand):
                return -self.number(operand)
            case ast.UnaryOp(ast.Not(), operand):
                return self.number(operand) == 0
            case ast.BinOp(left, op, right) if type(op) in ARITHMETIC:
                return ARITHMETIC[type(op)](self.number(left), self.number(right))
            case ast.BoolOp(op, parts):
                combine = pl.all_horizontal if isinstance(op, ast.And) else pl.any_horizontal
                return combine([self.number(part) != 0 for part in parts])
            case ast.Compare(left, ops, rights):
                return pl.all_horizontal(list(map(self._compare, [left, *rights], ops, rights)))
            case ast.Call(ast.Name("I"), [argument], []):
                return self.value(argument)
            case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [argument], []) if name in FUNCTIONS:
                return FUNCTIONS[name](self.number(argument))
        raise InputError(
            f"A formula cannot hold {self.as_typed(node)}. It may use columns, numbers, + - * / **, comparisons, "
            f"and, or, not, and the functions C, I, offset, {', '.join(FUNCTIONS)}."
        )

    def number(self, node: ast.expr) -> pl.Expr:
        values = self.value(node)
        if self.dtype(values) == pl.String:
            text = self.as_typed(node)
            raise InputError(f"{text} is not a number. Write C({text}), or a comparison such as I({text} == 'yes').")
        return values.cast(pl.Float64)

    def _compare(self, left: ast.expr, op: ast.cmpop, right: ast.expr) -> pl.Expr:
        if isinstance(op, ast.In | ast.NotIn) and isinstance(right, ast.List | ast.Tuple) and right.elts:
            found = pl.any_horizontal([self._compare(left, ast.Eq(), option) for option in right.elts])
            return found if isinstance(op, ast.In) else ~found
        text = self.as_typed(ast.Compare(left, [op], [right]))
        if type(op) not in COMPARISONS:
            raise InputError(f"A formula cannot hold {text}. Compare with == != < <= > >=, or with in [1, 2].")
        sides = [self.value(left), self.value(right)]
        texts = [self.dtype(side) == pl.String for side in sides]
        if texts[0] != texts[1]:
            raise InputError(f"{text} compares text with a number. Put quotes round text, and none round numbers.")
        dated = any(name and self.schema[name].is_temporal() for name in map(self.column_of, (left, right)))
        if texts[0] and not dated and not isinstance(op, ast.Eq | ast.NotEq):
            raise InputError(f"{text} would order text by the alphabet. List the levels, as in x in ['fair', 'good'].")
        return COMPARISONS[type(op)](*sides)

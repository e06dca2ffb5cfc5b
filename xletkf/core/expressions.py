"""Arithmetic on named fields, for what a file does not store. Text is parsed, and never run."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xletkf.core.errors import suggest

Lookup = Mapping[Any, xr.Variable]

_LONGEST = 500
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Mod: operator.mod,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    **{
        name: (getattr(np, name), getattr(np, name).nin)
        for names in ("abs sqrt exp log log10 minimum maximum", "sin cos tan arctan2 hypot degrees")
        for name in names.split()
    },
    "where": (xr.where, 3),
}


@dataclass(frozen=True, eq=False)
class Formula:
    """A field that is computed from the variables named in `inputs`."""

    text: str
    inputs: tuple[Any, ...]
    evaluate: Callable[[Lookup], xr.Variable]

    @classmethod
    def stored(cls, name: Any) -> Formula:
        """A variable as it is."""
        return cls(str(name), (name,), operator.itemgetter(name))


def parse(text: str, known: Mapping[str, Formula] | None = None) -> Formula:
    """The formula that a text spells. A name in `known` stands for that formula.

    Examples:
        >>> total = parse("P + PB")
        >>> float(total.evaluate({"P": xr.Variable((), 1.0), "PB": xr.Variable((), 2.0)}))
        3.0
    """
    if len(text) > _LONGEST:
        raise ValueError(f"An expression may have {_LONGEST} characters, not {len(text)}.")
    try:
        formula = _build(ast.parse(text.strip(), mode="eval").body, known or {})
    except (SyntaxError, RecursionError, OverflowError):
        raise ValueError(f"{text!r} is not an expression such as 'P + PB'.") from None
    return Formula(text.strip(), formula.inputs, formula.evaluate)


def require_inputs(formula: Formula, variables: Lookup) -> None:
    """Refuse a formula that names what is not there."""
    for name in formula.inputs:
        if name not in variables:
            raise ValueError(
                f"{formula.text!r} needs the variable {name!r}, which is absent. "
                + suggest(name, variables)
            )


def _build(node: ast.expr, known: Mapping[str, Formula]) -> Formula:
    text = ast.unparse(node)
    match node:
        case ast.Constant(value=int() | float() as value):
            number = xr.Variable((), float(value))
            return Formula(text, (), lambda _: number)
        case ast.Name(id=name):
            return known.get(name) or Formula.stored(name)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            function, operands = _OPERATORS[type(op)], [operand]
        case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]) if (
            type(op) in _OPERATORS
        ):
            function, operands = _OPERATORS[type(op)], [left, right]
        case ast.Call(func=ast.Name(id=name), args=operands, keywords=[]) if name in _FUNCTIONS:
            function, count = _FUNCTIONS[name]
            if len(operands) != count:
                raise ValueError(f"{name} takes {count} arguments, unlike in {text!r}.")
        case _:
            raise ValueError(
                f"{text!r} cannot be part of an expression. It may hold variables, numbers, "
                f"+ - * / ** %, comparisons, and {', '.join(_FUNCTIONS)}."
            )
    parts = [_build(each, known) for each in operands]

    def evaluate(variables: Lookup) -> xr.Variable:
        values = [
            each.evaluate(variables).to_base_variable().astype(float, copy=False) for each in parts
        ]
        _check_one_grid(text, values)
        with np.errstate(all="ignore"):  # land gives NaN, which is reported where it matters
            return function(*values)

    return Formula(text, tuple(dict.fromkeys(n for each in parts for n in each.inputs)), evaluate)


def _check_one_grid(text: str, values: list[xr.Variable]) -> None:
    """Two staggered fields would broadcast to every pair of their points."""
    first, last = (set(each.dims) for each in (values[0], values[-1]))
    ours, theirs = sorted(map(str, first - last)), sorted(map(str, last - first))
    for one in ours if min(len(first), len(last)) > 1 else ():
        for other in theirs:
            near = abs(values[0].sizes[one] - values[-1].sizes[other]) <= 1
            if near and one[0] == other[0] and "member" not in (one, other):
                raise ValueError(
                    f"{text!r} joins fields on staggered grids, along {one!r} and {other!r}. "
                    "Give a function that brings them to one grid."
                )

"""What a guard tells about single variables, for proving checks needless."""

from __future__ import annotations

import math

from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable, operands


def narrowed(guard: Expr) -> dict[Variable, Expr]:
    """For each variable that the guard bounds: its value, or a stand-in with the tighter range."""
    ranges: dict[Variable, tuple[float, float]] = {}
    for term in operands(guard, "and"):
        if (found := _bound(term)) is not None:
            variable, low, high = found
            old = ranges.get(variable, (variable.low, variable.high))
            ranges[variable] = max(low, old[0]), min(high, old[1])
    return {variable: _stand_in(variable, *ends) for variable, ends in ranges.items() if ends[0] <= ends[1]}


def _stand_in(variable: Variable, low: float, high: float) -> Expr:
    if low == high:
        return op.constant(bool(low) if variable.type is Type.BOOL else int(low))
    return Variable(variable.name, variable.type, low, high)


def _bound(term: Expr) -> tuple[Variable, float, float] | None:
    holds = term.op != "not"
    term = term if holds else term.args[0]
    if isinstance(term, Variable):
        return term, holds, holds
    if term.op not in ("eq", "lt", "le") or any(arg.type is not Type.INT for arg in term.args):
        return None
    left, right = term.args
    if term.op == "eq":
        return (left, right.low, right.high) if holds and isinstance(left, Variable) else None
    strict = (term.op == "lt") == holds
    left, right = (left, right) if holds else (right, left)
    if isinstance(left, Variable):
        return left, -math.inf, right.high - strict
    return (right, left.low + strict, math.inf) if isinstance(right, Variable) else None

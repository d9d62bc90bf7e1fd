"""Questions about a model: path formulas, and what is asked of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

from bluemoon.errors import InvalidInputError, Position
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr

Unit = Literal["time", "steps"]


@dataclass(frozen=True)
class Bound:
    """A window of time or of steps. Windows of steps are closed and whole."""

    unit: Unit
    lower: float = 0
    upper: float = math.inf
    lower_open: bool = False
    upper_open: bool = False

    @property
    def opens_late(self) -> bool:
        return self.lower > 0 or self.lower_open

    @property
    def is_empty(self) -> bool:
        return self.lower > self.upper or (self.lower == self.upper and (self.lower_open or self.upper_open))

    def checked(self, discrete: bool, position: Position) -> Bound:
        """The same window, validated, and in steps where time is `discrete`."""
        if not 0 <= self.lower <= self.upper or math.isinf(self.lower):
            raise InvalidInputError(
                f"the bound from {self.lower:g} to {self.upper:g} is negative or empty. Give 0 <= lower <= upper.",
                position,
            )
        if self.unit == "time" and not discrete:
            return self
        if self.lower % 1 or (math.isfinite(self.upper) and self.upper % 1):
            raise InvalidInputError("this bound counts steps, so it must be a whole number.", position)
        return Bound("steps", self.lower + self.lower_open, self.upper - self.upper_open)


@dataclass(frozen=True)
class Not:
    operand: Formula


@dataclass(frozen=True, eq=False)
class And:
    left: Formula
    right: Formula


@dataclass(frozen=True)
class Next:
    operand: Formula


@dataclass(frozen=True)
class Until:
    stay: Formula
    goal: Formula
    bounds: tuple[Bound, ...] = ()


Formula = Expr | Not | And | Next | Until


def negation(formula: Formula) -> Formula:
    if isinstance(formula, Expr):
        return op.not_(formula)
    return formula.operand if isinstance(formula, Not) else Not(formula)


def conjunction(left: Formula, right: Formula) -> Formula:
    return op.and_(left, right) if isinstance(left, Expr) and isinstance(right, Expr) else And(left, right)


def disjunction(left: Formula, right: Formula) -> Formula:
    if isinstance(left, Expr) and isinstance(right, Expr):
        return op.or_(left, right)
    return Not(And(negation(left), negation(right)))


def temporal(operator: str, left: Formula, right: Formula, bounds: tuple[Bound, ...]) -> Formula:
    """F, G, U, W or R, in terms of until. F and G ignore `left`."""
    match operator:
        case "U":
            return Until(left, right, bounds)
        case "F":
            return Until(op.TRUE, right, bounds)
        case "G":
            return Not(Until(op.TRUE, negation(right), bounds))
        case "R":
            return Not(Until(negation(left), negation(right), bounds))
    return Not(Until(negation(right), conjunction(negation(left), negation(right)), bounds))


def state_formulas(formula: Formula) -> list[Expr]:
    """The conditions on single states that the formula is made of."""
    match formula:
        case Not(operand) | Next(operand):
            return state_formulas(operand)
        case And(left, right) | Until(left, right):
            return list(dict.fromkeys(state_formulas(left) + state_formulas(right)))
    return [formula]


@dataclass(frozen=True)
class Claim:
    """The comparison in `P<=0.01 [...]`."""

    relation: str
    threshold: float


@dataclass(frozen=True)
class Property:
    text: str
    position: Position
    formula: Formula
    claim: Claim | None = None

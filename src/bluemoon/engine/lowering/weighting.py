"""Changed probabilities and exit rates, and the likelihood ratio that makes up for them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bluemoon.engine.lowering.branches import Branch
from bluemoon.engine.lowering.choice import Choice
from bluemoon.engine.program import MOST_STEPS, exponent, mantissa
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable

# A path weighs MANTISSA * 2^EXPONENT * exp(DRIFT). Splitting off the exponent is far cheaper than a logarithm.
MANTISSA, DRIFT = Variable("mantissa", Type.REAL), Variable("drift", Type.REAL)
_EXPONENT_LIMIT = 1 << 30
EXPONENT = Variable("exponent", Type.INT, -_EXPONENT_LIMIT, _EXPONENT_LIMIT)
# The time spent in the previous state, and in the last state if a deadline ended the path there.
SOJOURN, LAST_SOJOURN = Variable("sojourn", Type.REAL), Variable("last_sojourn", Type.REAL)


def taken_columns(rounds: int) -> list[Variable]:
    """For each round, the number of the branch that led to the state, or -1."""
    return [Variable("taken", Type.INT, -1, MOST_STEPS) for _ in range(rounds)]


@dataclass(frozen=True, eq=False)
class Weighting:
    """A branch weighs its factor times its own weight, plus `levelling` times the weight of all its rivals.

    A state is left at `pace` times its own rate, plus `hurry`. That form follows the ideal change of measure,
    in which a deadline adds a hazard and leaves the rest of the timing alone.
    """

    factors: Mapping[Branch, Expr]
    levelling: Expr | None
    timing: tuple[Expr, Expr] | None  # pace and hurry
    taken: Sequence[Variable]

    @property
    def start(self) -> dict[Variable, Expr]:
        return {MANTISSA: op.ONE, EXPONENT: op.ZERO} | ({DRIFT: op.ZERO} if self.timing else {})

    def boost(self, branch: Branch, weight: Expr, rivals: Expr) -> Expr:
        if self.levelling is None:
            return self.factors[branch]
        return op.add(self.factors[branch], op.ite(op.gt(weight, 0), op.div(op.mul(self.levelling, rivals), weight), 0))

    def exit_rate(self, own: Expr) -> Expr:
        return own if self.timing is None else op.add(op.mul(self.timing[0], own), self.timing[1])

    def step(self, choice: Choice, moved: Expr, delay: Expr, last_delay: Expr) -> dict[Variable, Expr]:
        numbers = {branch: op.constant(number) for number, branch in enumerate(self.factors)}
        records = dict(zip(self.taken, choice.per_round(numbers.__getitem__, op.constant(-1)), strict=False))
        (above, below), step = choice.likelihood, {}
        if self.timing is not None:
            rate = self.exit_rate(choice.total)
            above, below = op.mul(above, choice.total), op.mul(below, rate)
            step[DRIFT] = op.add(DRIFT, op.mul(op.sub(rate, choice.total), op.ite(moved, delay, last_delay)))
            if self.taken:
                records[SOJOURN], step[LAST_SOJOURN] = delay, last_delay
        weight = op.ite(moved, op.mul(MANTISSA, op.div(above, below)), MANTISSA)
        step[MANTISSA] = mantissa(weight)
        step[EXPONENT] = op.maximum(op.minimum(op.add(EXPONENT, exponent(weight)), _EXPONENT_LIMIT), -_EXPONENT_LIMIT)
        return step | {column: op.ite(moved, value, column) for column, value in records.items()}

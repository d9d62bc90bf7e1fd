"""Changed probabilities and exit rates, and the likelihood ratio that makes up for them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bluemoon.engine.lowering.branches import Branch
from bluemoon.engine.lowering.choice import Choice
from bluemoon.engine.program import MOST_STEPS, exponent, mantissa
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable

# A path weighs MANTISSA * exp(LOG_SCALE). Splitting off the exponent is far cheaper than a logarithm a step.
MANTISSA, LOG_SCALE = Variable("mantissa", Type.REAL), Variable("log_scale", Type.REAL)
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
        return {MANTISSA: op.ONE, LOG_SCALE: op.ZERO}

    def boost(self, branch: Branch, weight: Expr, rivals: Expr) -> Expr:
        if self.levelling is None:
            return self.factors[branch]
        return op.add(self.factors[branch], op.ite(op.gt(weight, 0), op.div(op.mul(self.levelling, rivals), weight), 0))

    def exit_rate(self, own: Expr) -> Expr:
        return own if self.timing is None else op.add(op.mul(self.timing[0], own), self.timing[1])

    def step(self, choice: Choice, moved: Expr, delay: Expr, last_delay: Expr) -> dict[Variable, Expr]:
        numbers = {branch: op.constant(number) for number, branch in enumerate(self.factors)}
        records = dict(zip(self.taken, choice.per_round(numbers.__getitem__, op.constant(-1)), strict=False))
        (above, below), drift, step = choice.likelihood, op.ZERO, {}
        if self.timing is not None:
            rate = self.exit_rate(choice.total)
            above, below = op.mul(above, choice.total), op.mul(below, rate)
            drift = op.mul(op.sub(rate, choice.total), op.ite(moved, delay, last_delay))
            records[SOJOURN], step[LAST_SOJOURN] = delay, last_delay
        weight = op.ite(moved, op.mul(MANTISSA, op.div(above, below)), MANTISSA)
        step[MANTISSA] = mantissa(weight)
        step[LOG_SCALE] = op.add(LOG_SCALE, op.add(op.mul(exponent(weight), math.log(2)), drift))
        return step | {column: op.ite(moved, value, column) for column, value in records.items()}

"""The program that simulates a model until its property is decided."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bluemoon.engine.lowering.choice import RunningSum, at_random, choose
from bluemoon.engine.lowering.effects import Effects
from bluemoon.engine.lowering.faults import Faults
from bluemoon.engine.lowering.question import Question
from bluemoon.engine.lowering.redrawing import redrawable
from bluemoon.engine.lowering.sampling import Sampling
from bluemoon.engine.lowering.weighting import Proposal
from bluemoon.engine.monitor.base import DELAY
from bluemoon.engine.native.program import (
    INSTANTS,
    MOST_INSTANTS,
    OUTCOME,
    STEPS,
    Draws,
    Program,
    parameter,
    whole_parameter,
)
from bluemoon.model import operators as op
from bluemoon.model.automata import Kind
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.protocols import Outcome

IMPORTANCE, PEAK, LOW, HIGH, VALUE = (
    Variable(name, Type.REAL) for name in ("importance", "peak", "low", "high", "value")
)
STEP_LIMIT, FIRST_HIGH = whole_parameter(0), parameter(1)
_NO_TIME = 1e-150  # a delay below this is none: it lies far under any real one, and above the least tolerance
_Reasons = list[tuple[Expr, Outcome]]


def first_outcome(reasons: Sequence[tuple[Expr, Outcome]]) -> Expr:
    outcome = op.ZERO
    for condition, reason in reversed(reasons):
        outcome = op.ite(condition, int(reason), outcome)
    return outcome


def path_program(question: Question, importance: Expr | None = None, weighting: Proposal | None = None) -> Program:
    """With an importance, paths keep to a band. With a weighting, they follow changed probabilities."""
    return _PathBuilder(question, weighting).program(importance)


def _any(reasons: _Reasons) -> Expr:
    return op.or_(*(condition for condition, _ in reasons))


class _PathBuilder:
    def __init__(self, question: Question, weighting: Proposal | None) -> None:
        self._question, self._weighting, self._faults = question, weighting, Faults()
        alternatives, monitor, draws = question.alternatives, question.monitor, Draws()
        self._draws = draws
        selector = weighting.selection if weighting else RunningSum
        self._choice = choose(alternatives, lambda branch: branch.amount, at_random(draws), selector)
        self._sampling = Sampling(
            question.sites,
            draws,
            lambda site: weighting.variate_rate(site, draws) if weighting else op.ONE,
            weighting.deferred if weighting else (),
        )
        self._effects = Effects(question.model, alternatives, self._choice, self._faults, self._sampling.values)
        self._delay = alternatives.fixed_delay
        if monitor.time_left is not None:
            rate = weighting.exit_rate(self._choice, draws) if weighting else self._choice.total
            self._delay = op.ite(alternatives.exponential, op.div(draws.exponential(), rate), self._delay)
        self._earned = {name: self._effects.earned(reward, self._delay) for name, reward in monitor.earnings.items()}
        self._waited = op.substitution({DELAY: self._delay, **self._earned})

    def program(self, importance: Expr | None) -> Program:
        question, monitor, weighting = self._question, self._question.monitor, self._weighting
        summary, band, step = {OUTCOME: op.ZERO, STEPS: op.ZERO}, {}, {}
        changes = {**self._effects.values, **{column: self._waited(new) for column, new in monitor.step.items()}}
        # What can be resumed comes first. Resuming repeats this step's draws, and may redraw the last step's.
        entering = [
            (op.or_(*map(self._faults.undefined, question.conditions())), Outcome.FAULT),
            (monitor.holds, Outcome.HIT),
            (monitor.fails, Outcome.MISS),
        ]
        resume = {}
        if importance is not None:
            entering += [(op.ge(importance, HIGH), Outcome.UP), (op.lt(importance, LOW), Outcome.DOWN)]
            band = {LOW: op.constant(-math.inf), HIGH: FIRST_HIGH}
            is_split = weighting is None or weighting.is_split
            column, value = (IMPORTANCE, importance) if is_split else (PEAK, op.maximum(importance, PEAK))
            summary[column], step[column] = op.constant(-math.inf), value
            if weighting is None:
                drawn, draws = redrawable(question.model, [importance, *question.observed()]), Draws()
                changes |= {each.origin: each.step(self._choice) for each in drawn}
                resume = {each.variable: each.redrawn(draws) for each in drawn}
        staying, waiting, moving = self._staying(), self._waiting(), self._moving(changes)
        step[OUTCOME] = first_outcome(entering + staying + waiting + moving)
        moved = op.eq(step[OUTCOME], 0)
        step |= {column: op.ite(moved, new, column) for column, new in (changes | {STEPS: op.add(STEPS, 1)}).items()}
        if weighting:
            outwaited = op.and_(op.not_(_any(entering + staying)), _any(waiting))
            last_delay = op.ite(outwaited, monitor.time_left or op.ZERO, 0)
            summary |= weighting.start
            step |= weighting.step(self._choice, self._sampling, self._draws, moved, self._delay, last_delay)
        if monitor.value is not None:
            entered, stayed, waited = map(self._waited, monitor.value)
            summary[VALUE], step[VALUE] = (
                op.ZERO,
                op.ite(_any(entering), entered, op.ite(_any(staying), stayed, waited)),
            )
        start = {**summary, **band, **monitor.start, **question.model.initial}
        start |= {column: op.ZERO for column in step if column not in start}
        return Program(start, step, moved, len(summary), resume)

    def _staying(self) -> _Reasons:
        question = self._question
        alternatives, monitor = question.alternatives, question.monitor
        stuck = alternatives.deadlocked() if monitor.loops_matter else alternatives.stuck()
        stuck = op.and_(stuck, op.ge(alternatives.time_limit, math.inf))
        return [
            (self._faults.in_state(question.model, alternatives.when_firing), Outcome.FAULT),
            (op.and_(stuck, monitor.lasting), Outcome.HIT),
            (stuck, Outcome.MISS),
            (op.ge(STEPS, STEP_LIMIT), Outcome.CUT),
        ]

    def _waiting(self) -> _Reasons:
        """A deadline that passes before time locks still decides the property."""
        monitor, limit = self._question.monitor, self._question.alternatives.time_limit
        waited = op.substitution({DELAY: self._delay if op.equals(limit, math.inf) else op.minimum(self._delay, limit)})
        return [(waited(monitor.holds_waiting), Outcome.HIT), (waited(monitor.fails_waiting), Outcome.MISS)]

    def _moving(self, changes: dict[Variable, Expr]) -> _Reasons:
        """Adds the count of steps that took no time to the changes, where that is checked."""
        question, faults = self._question, [self._effects.fault]
        kind, monitor = question.model.kind, question.monitor
        for earned in self._earned.values():
            least = op.ge(earned, 0) if question.property.expectation is None else op.gt(earned, -math.inf)
            faults += [self._faults.undefined(earned), op.not_(op.and_(least, op.lt(earned, math.inf)))]
        if kind.has_clocks:
            faults.append(op.gt(self._delay, question.alternatives.time_limit))
        if kind.has_clocks or (kind is Kind.MA and monitor.time_left is not None):
            changes[INSTANTS] = op.ite(op.lt(self._delay, _NO_TIME), op.add(INSTANTS, 1), 0)
            faults.append(op.ge(INSTANTS, MOST_INSTANTS))
        return [(op.or_(*faults), Outcome.FAULT)]

"""The program that simulates a model until its property is decided."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bluemoon.engine.lowering.choice import at_random, choose
from bluemoon.engine.lowering.effects import effects_of
from bluemoon.engine.lowering.faults import Faults
from bluemoon.engine.lowering.watch import DELAY
from bluemoon.engine.lowering.weighting import Weighting
from bluemoon.engine.program import OUTCOME, STEPS, Draws, Program, parameter, whole_parameter
from bluemoon.engine.question import Question
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.protocols import Outcome

IMPORTANCE, PEAK, LOW, HIGH = (Variable(name, Type.REAL) for name in ("importance", "peak", "low", "high"))
STEP_LIMIT, FIRST_HIGH = whole_parameter(0), parameter(1)


def first_outcome(reasons: Sequence[tuple[Expr, Outcome]]) -> Expr:
    outcome = op.ZERO
    for condition, reason in reversed(reasons):
        outcome = op.ite(condition, int(reason), outcome)
    return outcome


def path_program(question: Question, importance: Expr | None = None, weighting: Weighting | None = None) -> Program:
    """With an importance, paths keep to a band. With a weighting, they follow changed probabilities."""
    model, watch, draws, faults = question.model, question.watch, Draws(), Faults()
    choice = choose(
        question.alternatives, lambda branch: branch.amount, at_random(draws), weighting.boost if weighting else None
    )
    effects = effects_of(choice, faults)
    stuck = question.alternatives.stuck()
    exit_rate = weighting.exit_rate(choice.total) if weighting else choice.total
    delay = op.div(draws.exponential(), exit_rate) if watch.patience else op.ZERO
    waited = op.substitution({DELAY: delay})

    # Whatever can be resumed comes before whatever reads this step's draws, which resuming would repeat.
    at_once = [
        (op.or_(*map(faults.undefined, question.conditions())), Outcome.FAULT),
        (watch.holds, Outcome.HIT),
        (watch.fails, Outcome.MISS),
        (faults.in_state(model), Outcome.FAULT),
        (op.and_(stuck, watch.lasting), Outcome.HIT),
        (stuck, Outcome.MISS),
    ]
    summary, band, step = {OUTCOME: op.ZERO, STEPS: op.ZERO}, {}, {}
    if importance is not None:
        at_once += [(op.ge(importance, HIGH), Outcome.UP), (op.lt(importance, LOW), Outcome.DOWN)]
        band = {LOW: op.constant(-math.inf), HIGH: FIRST_HIGH}
        column, value = (PEAK, op.maximum(importance, PEAK)) if weighting else (IMPORTANCE, importance)
        summary[column], step[column] = op.constant(-math.inf), value
    at_once.append((op.ge(STEPS, STEP_LIMIT), Outcome.CUT))
    waiting = [(waited(watch.holds_waiting), Outcome.HIT), (waited(watch.fails_waiting), Outcome.MISS)]
    step[OUTCOME] = first_outcome([*at_once, *waiting, (effects.fault, Outcome.FAULT)])
    moved = op.eq(step[OUTCOME], 0)
    changes = {**effects.values, **{column: waited(new) for column, new in watch.step.items()}, STEPS: op.add(STEPS, 1)}
    step |= {column: op.ite(moved, new, column) for column, new in changes.items()}
    if weighting:
        outwaited = op.and_(op.not_(op.or_(*(c for c, _ in at_once))), op.or_(*(c for c, _ in waiting)))
        summary |= weighting.start
        step |= weighting.step(choice, moved, delay, op.ite(outwaited, watch.patience or op.ZERO, 0))
    start = {**summary, **band, **watch.start, **model.initial}
    return Program({**start, **{column: op.ZERO for column in step if column not in start}}, step, moved, len(summary))

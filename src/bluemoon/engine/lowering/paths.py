"""The program that simulates a model until its property is decided."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bluemoon.engine.lowering.branches import Alternatives
from bluemoon.engine.lowering.choice import at_random, choose
from bluemoon.engine.lowering.effects import effects_of
from bluemoon.engine.lowering.faults import Faults
from bluemoon.engine.lowering.watch import DELAY, Watch
from bluemoon.engine.program import OUTCOME, STEPS, Draws, Program, whole_parameter
from bluemoon.model import operators as op
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.protocols import Outcome

IMPORTANCE, LOW, HIGH = (Variable(name, Type.REAL) for name in ("importance", "low", "high"))
STEP_LIMIT = whole_parameter(0)


def first_outcome(reasons: Sequence[tuple[Expr, Outcome]]) -> Expr:
    outcome = op.ZERO
    for condition, reason in reversed(reasons):
        outcome = op.ite(condition, int(reason), outcome)
    return outcome


def path_program(model: Model, watch: Watch, conditions: Sequence[Expr], importance: Expr | None = None) -> Program:
    """`conditions` are the user's expressions that the watch reads. With an importance, paths keep to a band."""
    draws, faults = Draws(), Faults()
    alternatives = Alternatives(model, skip_loops=not watch.counts_steps)
    choice = choose(alternatives, lambda branch: branch.amount, at_random(draws))
    effects = effects_of(choice, faults)
    stuck = alternatives.stuck(choice.total)
    waited = op.substitution({DELAY: op.div(draws.exponential(), choice.total)} if watch.patience else {})

    # Whatever can be resumed comes before whatever reads this step's draws, which resuming would repeat.
    reasons = [
        (op.or_(*map(faults.undefined, conditions)), Outcome.FAULT),
        (watch.holds, Outcome.HIT),
        (watch.fails, Outcome.MISS),
        (faults.in_state(model), Outcome.FAULT),
        (op.and_(stuck, watch.lasting), Outcome.HIT),
        (stuck, Outcome.MISS),
    ]
    start, step = {OUTCOME: op.ZERO, STEPS: op.ZERO}, {}
    if importance is not None:
        reasons += [(op.ge(importance, HIGH), Outcome.UP), (op.lt(importance, LOW), Outcome.DOWN)]
        start |= {IMPORTANCE: op.ZERO, LOW: op.constant(-math.inf), HIGH: op.constant(math.inf)}
        step[IMPORTANCE] = importance
    reasons += [
        (op.ge(STEPS, STEP_LIMIT), Outcome.CUT),
        (waited(watch.holds_waiting), Outcome.HIT),
        (waited(watch.fails_waiting), Outcome.MISS),
        (effects.fault, Outcome.FAULT),
    ]
    step[OUTCOME] = first_outcome(reasons)
    moved = op.eq(step[OUTCOME], 0)
    changes = {**effects.values, **{column: waited(new) for column, new in watch.step.items()}, STEPS: op.add(STEPS, 1)}
    step |= {column: op.ite(moved, new, column) for column, new in changes.items()}
    return Program({**start, **watch.start, **model.initial}, step, moved, summary=2)

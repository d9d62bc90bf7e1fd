"""A model with one property: what every kernel is built from."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bluemoon.engine.interpreter import Interpreter, State, show_state, typed_value
from bluemoon.engine.kernel import Kernel
from bluemoon.engine.lowering.branches import Alternatives
from bluemoon.engine.lowering.watch import Reach, Watch
from bluemoon.engine.monitor.automaton import build_automaton
from bluemoon.engine.monitor.hosted import HostedKernel, hosted_watch
from bluemoon.engine.monitor.progression import Progression
from bluemoon.engine.monitor.tabled import TabledMonitor
from bluemoon.engine.program import STEPS, Program
from bluemoon.errors import BluemoonError, InvalidInputError, UnsupportedError
from bluemoon.model import operators as op
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Variable
from bluemoon.model.influence import influences
from bluemoon.model.properties import Property, Until, state_formulas
from bluemoon.protocols import Array

Monitor = Reach | TabledMonitor | Progression


@dataclass(frozen=True, eq=False)
class Question:
    """`reach` is the property as reachability on the state graph, where it has such a form."""

    model: Model
    property: Property
    monitor: Monitor
    watch: Watch
    reach: Reach | None
    alternatives: Alternatives

    @classmethod
    def of(cls, model: Model, property: Property) -> Question:
        monitor = Reach.of(property.formula) or _nested_monitor(property)
        watch = hosted_watch(monitor) if isinstance(monitor, Progression) else monitor.watch()
        alternatives = Alternatives(model, skip_loops=not watch.counts_steps)
        reach = monitor if isinstance(monitor, Reach) else None
        if isinstance(monitor, TabledMonitor) and watch.patience is None and not monitor.progression.may_hold_unseen:
            stuck = alternatives.stuck()
            holds = op.or_(watch.holds, op.and_(stuck, watch.lasting))
            reach = Reach.of(Until(op.not_(op.or_(watch.fails, stuck)), holds))
        return cls(model, property, monitor, watch, reach, alternatives)

    def compile(self, program: Program, lanes: int | None = None) -> Kernel | HostedKernel:
        kernel = Kernel(program, self.explain_fault, lanes)
        return HostedKernel(kernel, self.monitor) if isinstance(self.monitor, Progression) else kernel

    def conditions(self) -> list[Expr]:
        return state_formulas(self.property.formula)

    def relevant_variables(self) -> list[Variable]:
        return influences(self.model, self.conditions(), self.watch.counts_steps)

    def meters(self) -> list[Variable]:
        """The columns that say how far the property has got."""
        if not isinstance(self.monitor, Reach):
            return list(self.watch.memory)
        elapsed, bounds = self.monitor.elapsed, self.monitor.bounds
        return [*self.watch.memory, *(STEPS if bound.unit == "steps" else elapsed for bound in bounds)]

    def verdict_at_start(self) -> bool | None:
        if isinstance(self.monitor, Progression):
            return None
        at_start = op.substitution({**self.model.initial, **self.watch.start, STEPS: op.ZERO})
        verdicts = at_start(self.watch.holds), at_start(self.watch.fails)
        return verdicts[0] is op.TRUE if op.TRUE in verdicts else None

    def knowing(self, will_hold: Expr, will_fail: Expr) -> Question:
        """The same question, with paths ended as soon as their verdict is inevitable."""
        watch = self.watch
        holds, fails = op.or_(watch.holds, op.and_(will_hold, op.not_(watch.fails))), op.or_(watch.fails, will_fail)
        return replace(self, watch=replace(watch, holds=holds, fails=fails))

    def state_in(self, kernel: Kernel | HostedKernel, row: Array) -> State:
        return {variable: typed_value(variable, row[kernel.columns[variable]]) for variable in self.model.variables}

    def explain_fault(self, kernel: Kernel, row: Array) -> BluemoonError:
        """A kernel only flags the state. The interpreter words what is wrong in it."""
        state = self.state_in(kernel, row)
        interpreter = Interpreter(self.model, state)
        try:
            for condition in self.conditions():
                interpreter.value(condition, self.property.position)
            interpreter.check()
        except BluemoonError as error:
            return error
        return InvalidInputError(f"the step from state {show_state(state)} is invalid.", self.property.position)


def _nested_monitor(property: Property) -> TabledMonitor | Progression:
    progression = Progression(property.formula)
    if any(node.bound.unit == "time" and node.bound.opens_late for node in progression.nodes):
        raise UnsupportedError(
            "a lower time bound in a formula with several temporal operators is not supported.", property.position
        )
    automaton = build_automaton(progression)
    return progression if automaton is None else TabledMonitor(progression, automaton)

"""A model with one property: what every kernel is built from."""

from __future__ import annotations

from dataclasses import dataclass, replace

from bluemoon.engine.interpreter import Interpreter, State, show_state, typed_value
from bluemoon.engine.kernel import Kernel
from bluemoon.engine.lowering.watch import Reach, Watch
from bluemoon.engine.program import STEPS
from bluemoon.errors import BluemoonError, InvalidInputError, UnsupportedError
from bluemoon.model import operators as op
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr
from bluemoon.model.properties import Property, state_formulas
from bluemoon.protocols import Array


@dataclass(frozen=True, eq=False)
class Question:
    model: Model
    property: Property
    reach: Reach
    watch: Watch

    @classmethod
    def of(cls, model: Model, property: Property) -> Question:
        reach = Reach.of(property.formula)
        if reach is None:
            raise UnsupportedError("nested temporal operators are not supported.", property.position)
        return cls(model, property, reach, reach.watch())

    def conditions(self) -> list[Expr]:
        return state_formulas(self.property.formula)

    def verdict_at_start(self) -> bool | None:
        at_start = op.substitution({**self.model.initial, **self.watch.start, STEPS: op.ZERO})
        verdicts = at_start(self.watch.holds), at_start(self.watch.fails)
        return verdicts[0] is op.TRUE if op.TRUE in verdicts else None

    def knowing(self, will_hold: Expr, will_fail: Expr) -> Question:
        """The same question, with paths ended as soon as their verdict is inevitable."""
        watch = self.watch
        holds, fails = op.or_(watch.holds, op.and_(will_hold, op.not_(watch.fails))), op.or_(watch.fails, will_fail)
        return replace(self, watch=replace(watch, holds=holds, fails=fails))

    def state_in(self, kernel: Kernel, row: Array) -> State:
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

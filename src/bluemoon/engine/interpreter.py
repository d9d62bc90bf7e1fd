"""The semantics of a model, one state at a time. Slow and plain: kernels are tested against it."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from bluemoon.errors import InvalidInputError, Position
from bluemoon.model.automata import SUM_TOLERANCE, Destination, Edge, Model
from bluemoon.model.evaluation import Evaluator, Undefined
from bluemoon.model.expression import Expr, Type, Value, Variable

State = Mapping[Variable, Value]
_MOST_SHOWN = 40


@dataclass(frozen=True)
class Transition:
    """`weight` is a rate, or else a probability up to the choice among enabled commands, which is uniform."""

    weight: float
    successor: State


def typed_value(variable: Variable, number: float) -> Value:
    return {Type.BOOL: bool, Type.INT: int, Type.REAL: float}[variable.type](number)


def show_value(value: Value) -> str:
    return str(value).lower() if isinstance(value, int) else f"{value:.10g}"


def show_state(state: State) -> str:
    shown = [f"{variable.name}={show_value(value)}" for variable, value in state.items()]
    return f"({', '.join(shown[:_MOST_SHOWN])}{', ...' if len(shown) > _MOST_SHOWN else ''})"


class Interpreter:
    """The model in one state."""

    def __init__(self, model: Model, state: State) -> None:
        self._model = model
        self._state = state
        self._evaluate = Evaluator(state)

    def value(self, expr: Expr, position: Position) -> Value:
        value = self._evaluate(expr)
        if isinstance(value, Undefined):
            raise self._invalid(value.cause, "Guard against this case.", position)
        return value

    def transitions(self) -> Iterator[Transition]:
        for parties in self._choices():
            for combination in itertools.product(*parties):
                updates = {variable: value for _, changes in combination for variable, value in changes.items()}
                yield Transition(math.prod(weight for weight, _ in combination), {**self._state, **updates})

    def check(self) -> None:
        """Raise if anything that can happen in this state is invalid."""
        self._choices()

    def _choices(self) -> list[list[list[tuple[float, State]]]]:
        choices = []
        for move in self._model.moves:
            enabled = [[edge for edge in party if self.value(edge.guard, edge.position)] for party in move.parties]
            if all(enabled):
                weighted = [[branch for edge in party for branch in self._branches(edge)] for party in enabled]
                if all(weighted):
                    choices.append([[(w, self._updates(destination)) for w, destination in p] for p in weighted])
        return choices

    def _branches(self, edge: Edge) -> list[tuple[float, Destination]]:
        rate = 1.0 if edge.rate is None else self._amount("rate", edge.rate, edge.position)
        if rate == 0:
            return []
        shares = [self._amount("probability", each.probability, edge.position) for each in edge.destinations]
        if abs(sum(shares) - 1) > SUM_TOLERANCE:
            cause = f"the probabilities of this command sum to {sum(shares):.10g}, not 1"
            raise self._invalid(cause, "Correct them, or declare the model a ctmc if they are rates.", edge.position)
        return [(rate * share, each) for share, each in zip(shares, edge.destinations, strict=True) if share > 0]

    def _amount(self, what: str, expr: Expr, position: Position) -> float:
        amount = self.value(expr, position)
        if not 0 <= amount < math.inf:
            cause = f"this {what} is {'negative' if amount < 0 else 'not finite'}: {amount:.10g}"
            raise self._invalid(cause, "Correct it, or tighten the guard.", position)
        return amount

    def _updates(self, destination: Destination) -> State:
        updates = {}
        for assignment in destination.assignments:
            variable, value = assignment.variable, self.value(assignment.value, assignment.position)
            if not variable.low <= value <= variable.high:
                cause = f"'{variable.name}' would become {show_value(value)}, outside its range"
                cause += f" [{show_value(variable.low)}..{show_value(variable.high)}]"
                raise self._invalid(cause, "Widen the range, or tighten the guard.", assignment.position)
            updates[variable] = typed_value(variable, value)
        return updates

    def _invalid(self, cause: str, remedy: str, position: Position) -> InvalidInputError:
        return InvalidInputError(f"{cause}, in state {show_state(self._state)}. {remedy}", position)

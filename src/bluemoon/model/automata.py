"""A network of automata, in the words of the JANI specification."""

from __future__ import annotations

import enum
import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from bluemoon.errors import InvalidInputError, Position
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable

# How far the probabilities of a command may be from summing to one. PRISM allows the same.
SUM_TOLERANCE = 1e-5


class Kind(enum.Enum):
    DTMC = "dtmc"
    CTMC = "ctmc"
    MDP = "mdp"

    @property
    def counts_steps(self) -> bool:
        """Whether time is the number of steps."""
        return self in (Kind.DTMC, Kind.MDP)


@dataclass(frozen=True, eq=False)
class Assignment:
    variable: Variable
    value: Expr
    position: Position

    def __post_init__(self) -> None:
        wanted, given = self.variable.type, self.value.type
        if given is not wanted and (wanted, given) != (Type.REAL, Type.INT):
            remedy = " Use floor, ceil or round." if (wanted, given) == (Type.INT, Type.REAL) else ""
            raise InvalidInputError(
                f"'{self.variable.name}' has type {wanted.value}, but is given a value of type {given.value}.{remedy}",
                self.position,
            )


@dataclass(frozen=True, eq=False)
class Destination:
    probability: Expr
    assignments: tuple[Assignment, ...]

    def __post_init__(self) -> None:
        seen = set()
        for assignment in self.assignments:
            if assignment.variable in seen:
                name = assignment.variable.name
                raise InvalidInputError(f"'{name}' is set twice in one update. Remove one.", assignment.position)
            seen.add(assignment.variable)


@dataclass(frozen=True, eq=False)
class Edge:
    action: str | None
    guard: Expr
    rate: Expr | None
    destinations: tuple[Destination, ...]
    position: Position

    @property
    def assignments(self) -> list[Assignment]:
        return [assignment for destination in self.destinations for assignment in destination.assignments]


@dataclass(frozen=True, eq=False)
class Automaton:
    name: str
    variables: tuple[Variable, ...]
    edges: tuple[Edge, ...]


@dataclass(frozen=True, eq=False)
class Synchronisation:
    """Automata that move together, each by an edge with its action."""

    participants: tuple[tuple[Automaton, str], ...]
    result: str | None


@dataclass(frozen=True, eq=False)
class Move:
    """A way for the network to step: one edge from each party. An edge without an action moves alone."""

    action: str | None
    parties: tuple[tuple[Edge, ...], ...]

    @property
    def edges(self) -> list[Edge]:
        return [edge for party in self.parties for edge in party]


@dataclass(frozen=True, eq=False)
class Model:
    kind: Kind
    initial: Mapping[Variable, Expr]
    automata: tuple[Automaton, ...]
    synchronisations: tuple[Synchronisation, ...]

    def __post_init__(self) -> None:
        for move in self.moves:
            _refuse_shared_writes(move)

    @property
    def variables(self) -> list[Variable]:
        return list(self.initial)

    @cached_property
    def moves(self) -> tuple[Move, ...]:
        labelled: dict[tuple[Automaton, str], list[Edge]] = {}
        moves = []
        for automaton in self.automata:
            for edge in automaton.edges:
                if edge.guard is op.FALSE:
                    continue
                if edge.action is None:
                    moves.append(Move(None, ((edge,),)))
                else:
                    labelled.setdefault((automaton, edge.action), []).append(edge)
        for sync in self.synchronisations:
            parties = tuple(tuple(labelled.get(participant, ())) for participant in sync.participants)
            if all(parties):
                moves.append(Move(sync.result, parties))
        return tuple(moves)

    def deadlock(self) -> Expr:
        """True where nothing can happen."""

        def live(edge: Edge) -> Expr:
            return edge.guard if edge.rate is None else op.and_(edge.guard, op.gt(edge.rate, 0))

        possible = (op.and_(*(op.or_(*map(live, party)) for party in move.parties)) for move in self.moves)
        return op.not_(op.or_(*possible))

    def is_initial(self) -> Expr:
        return op.and_(*itertools.starmap(op.eq, self.initial.items()))


def _refuse_shared_writes(move: Move) -> None:
    earlier: dict[Variable, Assignment] = {}
    for party in move.parties:
        writes = {assignment.variable: assignment for edge in party for assignment in edge.assignments}
        for variable, assignment in writes.items():
            if variable in earlier:
                raise InvalidInputError(
                    f"'{variable.name}' is set by two commands that synchronise on '{move.action}' "
                    f"(the other is at {earlier[variable].position}). Let only one of them set it.",
                    assignment.position,
                )
        earlier |= writes

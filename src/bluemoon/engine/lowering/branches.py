"""The alternatives among which a step chooses, and how much each weighs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

from bluemoon.model import operators as op
from bluemoon.model.automata import Destination, Edge, Model, Move
from bluemoon.model.expression import Expr
from bluemoon.model.guards import narrowed


@dataclass(frozen=True, eq=False)
class Branch:
    """One destination of one edge, in one move. It weighs `amount` where it is `enabled`, and else nothing."""

    move: Move
    edge: Edge
    destination: Destination
    enabled: Expr
    amount: Expr

    @property
    def live(self) -> Expr:
        return op.and_(self.enabled, op.gt(self.amount, 0))


Party = tuple[Branch, ...]
Amount = Callable[[Branch], Expr]
Weights = Mapping[Branch, tuple[Expr, Expr]]  # where each can be taken, and its weight there


def running_sums(weights: Weights) -> list[Expr]:
    sums = [op.ZERO]
    for enabled, amount in weights.values():
        sums.append(op.add(sums[-1], op.ite(enabled, amount, 0)))
    return sums


def _party_weight(party: Party, amount: Amount) -> tuple[Expr, Expr]:
    """Where the party can take part, and its total weight there."""
    by_guard: dict[Expr, Expr] = {}
    for branch in party:
        by_guard[branch.enabled] = op.add(by_guard.get(branch.enabled, op.ZERO), amount(branch))
    if len(by_guard) == 1:
        return next(iter(by_guard.items()))
    return op.TRUE, op.total(op.ite(guard, weight, 0) for guard, weight in by_guard.items())


class Alternatives:
    """A step picks a move together with a branch of its first party, then a branch of each other party.

    The product of synchronised commands is never expanded. With `skip_loops`, branches that leave the
    state as it is are left out, which is exact for properties that do not count steps.
    """

    def __init__(self, model: Model, skip_loops: bool) -> None:
        self.moves: list[Sequence[Party]] = []
        self._loops_remain = False
        for move in model.moves:
            parties = sorted((_branches(move, party) for party in move.parties), key=lambda party: len(party) == 1)
            if not all(parties):
                continue
            if skip_loops and all(len(party) == 1 for party in parties[1:]):
                others = op.or_(*(_changes(party[0]) for party in parties[1:]))
                kept = (replace(b, enabled=op.and_(b.enabled, op.or_(others, _changes(b)))) for b in parties[0])
                parties[0] = tuple(branch for branch in kept if branch.enabled is not op.FALSE)
            elif not any(all(_changes(branch) is op.TRUE for branch in party) for party in parties):
                self._loops_remain = True
            if parties[0]:
                self.moves.append(parties)

    def first_round(self, amount: Amount = lambda branch: branch.amount) -> Weights:
        """Each branch of a first party weighs as much as all the combinations that hold it."""
        weights = {}
        for first, *others in self.moves:
            totals = [_party_weight(party, amount) for party in others]
            possible, factor = op.and_(*(guard for guard, _ in totals)), op.product(weight for _, weight in totals)
            for branch in first:
                weight = op.mul(amount(branch), factor)
                # An amount may be NaN where another party blocks the move.
                blocked = op.FALSE if weight.is_finite else op.eq(factor, 0)
                weights[branch] = op.and_(branch.enabled, possible, op.not_(blocked)), weight
        return weights

    def total_weight(self) -> Expr:
        return running_sums(self.first_round())[-1]

    def stuck(self) -> Expr:
        """Whether the state can never change again."""
        if not self._loops_remain:
            return op.le(self.total_weight(), 0)
        can_change = []
        for parties in self.moves:
            possible = op.and_(*(op.or_(*(branch.live for branch in party)) for party in parties))
            changing = (op.and_(branch.live, _changes(branch)) for party in parties for branch in party)
            can_change.append(op.and_(possible, op.or_(*changing)))
        return op.not_(op.or_(*can_change))


def _branches(move: Move, party: tuple[Edge, ...]) -> Party:
    found = (
        Branch(move, edge, destination, edge.guard, op.mul(edge.rate or op.ONE, destination.probability))
        for edge in party
        for destination in edge.destinations
    )
    return tuple(branch for branch in found if not op.equals(branch.amount, 0))


def _changes(branch: Branch) -> Expr:
    """Whether taking the branch changes the state, given that its guard holds."""
    known = op.substitution(narrowed(branch.edge.guard))
    conditions = []
    for assignment in branch.destination.assignments:
        variable, value = assignment.variable, assignment.value
        shifted = value.op in ("add", "sub") and variable in value.args[: 1 + (value.op == "add")]
        if value is op.not_(variable) or (shifted and any(arg.is_constant for arg in value.args)):
            return op.TRUE
        proven = op.ne(known(variable), known(value))
        conditions.append(proven if proven.is_constant else op.ne(variable, value))
    return op.or_(*conditions)

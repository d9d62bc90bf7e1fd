"""Picking branches by a running sum, without a jump."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from bluemoon.engine.lowering.branches import Alternatives, Amount, Branch, party_weight
from bluemoon.engine.program import Draws
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr

# Given the sizes of a move's rounds so far, the point in [0, last size) that decides the last of them.
Pointer = Callable[[Sequence[Expr]], Expr]


@dataclass(frozen=True)
class Choice:
    """`rounds[0]` holds the first parties of all moves, `rounds[1]` the second parties with a choice, and so on."""

    total: Expr
    taken: Mapping[Branch, Expr]
    rounds: Sequence[Sequence[Branch]]

    @property
    def forced(self) -> list[Branch]:
        """The branches of parties that have no other, and so are in no round."""
        chosen = {branch for branches in self.rounds for branch in branches}
        return [branch for branch in self.taken if branch not in chosen]

    def per_round(self, value: Callable[[Branch], Expr], none: Expr) -> list[Expr]:
        """The value of the branch taken in each round."""
        return [self.among(branches, value, none) for branches in self.rounds]

    def among(self, branches: Sequence[Branch], value: Callable[[Branch], Expr], none: Expr) -> Expr:
        """The value of whichever of these branches was taken. At most one may be."""
        groups: dict[Expr, list[Expr]] = {}
        for branch in branches:
            groups.setdefault(value(branch), []).append(self.taken[branch])
        result = none
        for found, conditions in groups.items():
            result = result if found is none else op.ite(op.or_(*conditions), found, result)
        return result


def at_random(draws: Draws) -> Pointer:
    """Only one move is taken, so all moves can share the draw of a round."""
    uniforms: list[Expr] = []

    def pointer(sizes: Sequence[Expr]) -> Expr:
        if len(sizes) > len(uniforms):
            uniforms.append(draws.uniform())
        return op.mul(uniforms[len(sizes) - 1], sizes[-1])

    return pointer


def by_number(number: Expr) -> Pointer:
    """With unit weights, the numbers from 0 to the total give every combination of branches once."""

    def pointer(sizes: Sequence[Expr]) -> Expr:
        return number if len(sizes) == 1 else op.mod(op.floor(op.div(number, op.product(sizes[1:-1]))), sizes[-1])

    return pointer


def _running_sums(weights: Sequence[tuple[Expr, Expr]]) -> list[Expr]:
    sums = [op.ZERO]
    for enabled, amount in weights:
        sums.append(op.add(sums[-1], op.ite(enabled, amount, 0)))
    return sums


def first_round(alternatives: Alternatives, amount: Amount) -> dict[Branch, tuple[Expr, Expr]]:
    """Where each branch of a first party can be taken, and the weight of all combinations that hold it."""
    weights = {}
    for first, *others in alternatives.moves:
        totals = [party_weight(party, amount) for party in others]
        possible, factor = op.and_(*(guard for guard, _ in totals)), op.product(weight for _, weight in totals)
        for branch in first:
            weight = op.mul(amount(branch), factor)
            # An amount may be NaN where another party blocks the move.
            blocked = op.FALSE if weight.is_finite else op.eq(factor, 0)
            weights[branch] = op.and_(branch.enabled, possible, op.not_(blocked)), weight
    return weights


def total_weight(alternatives: Alternatives, amount: Amount) -> Expr:
    return _running_sums(list(first_round(alternatives, amount).values()))[-1]


def choose(alternatives: Alternatives, amount: Amount, pointer: Pointer) -> Choice:
    weights = first_round(alternatives, amount)
    sums = _running_sums(list(weights.values()))
    passed = _passed(pointer([sums[-1]]), sums)
    taken = {branch: op.and_(passed[n], op.not_(passed[n + 1])) for n, branch in enumerate(weights)}
    rounds, start = [list(weights)], 0
    for first, *others in alternatives.moves:
        move_taken = op.and_(passed[start], op.not_(passed[start + len(first)]))
        start += len(first)
        sizes = [sums[-1]]
        for party in others:
            if len(party) == 1:
                taken[party[0]] = move_taken
                continue
            own_sums = _running_sums([(branch.enabled, amount(branch)) for branch in party])
            sizes.append(own_sums[-1])
            own = _passed(pointer(sizes), own_sums)
            taken |= {branch: op.and_(move_taken, own[n], op.not_(own[n + 1])) for n, branch in enumerate(party)}
            if len(rounds) < len(sizes):
                rounds.append([])
            rounds[len(sizes) - 1] += party
    return Choice(sums[-1], taken, rounds)


def _passed(point: Expr, sums: Sequence[Expr]) -> list[Expr]:
    return [op.TRUE, *(op.le(edge, point) for edge in sums[1:-1]), op.FALSE]

"""A rough probability of the target, from its formula, as if the parts that it names were independent.

Each small condition is solved in a component of its own. The results are multiplied for `&`, added for `|`, and
convolved for sums such as "three of these five". So every way to fail that the formula shows has about its due.
"""

from __future__ import annotations

import math
import statistics
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

from bluemoon.engine.native.program import quick_ln
from bluemoon.importance.component import MOST_SOLVED
from bluemoon.importance.local import Components
from bluemoon.importance.timers import timer_rates
from bluemoon.model import operators as op
from bluemoon.model.arrays import ArrayEvaluator
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Type, Variable, operands, postorder, variables_in
from bluemoon.protocols import Job

_MOST_CELLS, _CELLS_IN_ALL = 1 << 13, 1 << 14  # in one component and in all: about a tenth of a second to solve
_MOST_PRODUCTS = 600  # in all convolutions: they then cost as much as a step of 100 commands
_MOST_DEPTH = 100  # of alternating operators: well within Python's limit on recursion
_MOST_WAYS = 16
_LIKELY = 0.01
_MOST_TABLED_GAP = 12
_WIDE_GAP = 30.0  # the most that a gap of unknown difficulty counts for, as a logarithm


@dataclass(frozen=True)
class _Sum:
    """The comparison `sum of weight * term >= least`."""

    terms: dict[Expr, float]
    least: float
    gap: Expr  # how far it is from holding, which is above zero while it does not


class Algebra:
    """`deadline` is in the model's own time, and may be infinite."""

    def __init__(self, model: Model, target: Expr, deadline: float, job: Job) -> None:
        self._job, self._at_start = job, op.substitution(model.initial)
        self._is_compound = len(variables_in(target)) > 1
        leaves = max(len(variables_in(target)), 1)
        cells, rates = (
            min(_MOST_CELLS, max(_CELLS_IN_ALL // leaves**2, 2)),
            timer_rates(model, deadline) if model.clocks else {},
        )
        self._components = Components(model, cells, True, rates)
        # A first pass only collects the rates at which conditions are undone, and at which they come about.
        self._rates = list[tuple[float, float]]()
        self._deadline, self._rival_rate = max(deadline, 1e-300), 1.0
        self._solve(target, 1.0)
        undoing, moving = (statistics.median(each) for each in zip(*self._rates or [(0.0, 1.0)], strict=True))
        self._rival_rate, haste = undoing or moving or 1.0, 1.0
        # Near one, a probability could not tell better states from worse.
        for _ in range(8):
            if _rough_value(self._at_start(probability := self._solve(target, haste))) < _LIKELY or not self._leaves:
                break
            haste *= 4
        self.score, self.gaps = self._log(probability), list(dict.fromkeys(self._gaps))
        parts = operands(target, target.op) if target.op in ("and", "or") else []
        self.part_scores = [self._log(self._probability(part, 1)) for part in parts]
        self.ways = self._ways(target)
        self.parts = len(self._leaves)
        self._slopes = _relative_slopes(probability, self._leaves)
        self._readers: dict[Variable, list[Expr]] = defaultdict(list)
        for leaf in self._slopes:
            for variable in variables_in(leaf):
                self._readers[variable].append(leaf)

    def _ways(self, target: Expr) -> list[Expr]:
        """Scores for the operands of the widest `|` at the top of the target. If they are many, neighbours share one."""
        parts = max((operands(each, "or") for each in operands(target, "and")), key=len)
        chances, size = [self._probability(part, 1) for part in parts], math.ceil(len(parts) / _MOST_WAYS)
        return [self._log(op.total(chances[n : n + size])) for n in range(0, len(parts), size)] if parts[1:] else []

    def gain(self, updates: Mapping[Variable, Expr]) -> Expr:
        """The factor by which these updates multiply the probability, as far as its components tell."""
        after, leaves = (
            op.substitution(updates),
            dict.fromkeys(leaf for each in updates for leaf in self._readers[each]),
        )
        changes = [op.mul(self._slopes[leaf], op.sub(after(leaf), leaf)) for leaf in leaves]
        return op.minimum(op.maximum(op.total([op.ONE, *changes]), 1e-9), 1e9)

    def _solve(self, target: Expr, haste: float) -> Expr:
        self._known: dict[Expr, Expr] = {}
        self._gaps, self._leaves, self._products_left, self._haste = list[Expr](), set[Expr](), _MOST_PRODUCTS, haste
        return self._probability(target, 0)

    def _log(self, probability: Expr) -> Expr:
        return op.ZERO if probability.is_constant else quick_ln(op.maximum(op.real(probability), 1e-300))

    def _probability(self, condition: Expr, depth: int) -> Expr:
        if condition not in self._known:
            self._job.token.check()
            self._known[condition] = self._solved(condition, depth)
        return self._known[condition]

    def _solved(self, condition: Expr, depth: int) -> Expr:
        holds = condition.op != "not"
        atom = condition if holds else condition.args[0]
        if condition.is_constant or depth > _MOST_DEPTH:
            return op.ite(condition, 1.0, 0.0 if condition.is_constant else 0.1)
        if atom.op in ("and", "or"):
            parts = [self._probability(each if holds else op.not_(each), depth + 1) for each in operands(atom, atom.op)]
            return op.product(parts) if (atom.op == "and") == holds else _at_least(1, parts)
        compared = self._compared(atom, holds)
        if compared and len(compared.terms) > 1 and (counted := self._counted(compared, condition, depth)) is not None:
            return counted
        self._gaps += [compared.gap] if compared else []
        is_wide = compared and abs(_rough_value(self._at_start(compared.gap))) > _MOST_TABLED_GAP
        # Far from the target, a component that leaves causes out misleads more than a plain count of the gap.
        component = self._components.closed_around(condition, MOST_SOLVED) if is_wide and self._is_compound else None
        if component := component or (None if is_wide else self._components.around(condition)):
            self._rates.append(component.exit_rates(condition))
            rival_rate = self._haste * (max(self._rates[-1][0], 1 / self._deadline) or self._rival_rate)
            self._leaves.add(leaf := component.probability(condition, rival_rate))
            return leaf
        return self._by_gap(compared, condition, 1.0) if compared else op.ite(condition, 1.0, 0.1)

    def _compared(self, atom: Expr, holds: bool) -> _Sum | None:
        if atom.op not in ("eq", "lt", "le") or atom.args[0].type is Type.BOOL or (atom.op == "eq" and not holds):
            return None
        left, right = atom.args
        is_rising = not holds or (atom.op == "eq" and self._at_start(op.lt(left, right)) is not op.FALSE)
        high, low = (left, right) if is_rising else (right, left)
        terms, constant = _linear(op.sub(high, low))
        is_whole, is_strict = high.type is low.type is Type.INT, atom.op != "eq" and (atom.op == "lt") == holds
        gap = op.add(op.sub(low, high), int(is_whole and is_strict))
        return _Sum(terms, (is_whole and is_strict) - constant, op.absolute(gap) if atom.op == "eq" else gap)

    def _counted(self, compared: _Sum, condition: Expr, depth: int) -> Expr | None:
        """For a sum of terms that each take one of two values."""
        least, rises = compared.least, []
        for term, weight in compared.terms.items():
            if term.op == "ite" and term.args[1].is_constant and term.args[2].is_constant:
                is_high, (top, bottom) = term.args[0], (arg.payload for arg in term.args[1:])
            elif term.type is Type.INT and term.high - term.low == 1:
                is_high, top, bottom = op.gt(term, int(term.low)), term.high, term.low
            else:
                return None
            least -= min(weight * top, weight * bottom)
            rises.append((is_high if weight * (top - bottom) > 0 else op.not_(is_high), abs(weight * (top - bottom))))
        chances, sizes = [self._probability(rise, depth + 1) for rise, _ in rises], [size for _, size in rises]
        self._gaps += [compared.gap] * (len(rises) > 4)
        count = math.ceil(least / max(sizes) - 1e-9)
        if min(sizes) == max(sizes) and 0 < count <= len(rises):
            products = count * (len(rises) - count + 1)
            if products <= max(min(self._products_left, _MOST_PRODUCTS // 4), 2 * len(rises)):
                self._products_left -= products
                return _at_least(count, chances)
        expected = sum(_rough_value(self._at_start(chance)) for chance in chances)
        needed = max(least / statistics.mean(sizes), 1.0)
        return self._by_gap(
            compared, condition, max(math.log(needed / max(expected, 1e-300)) - 1, 1.0) / statistics.mean(sizes)
        )

    def _by_gap(self, compared: _Sum, condition: Expr, slope: float) -> Expr:
        first = abs(_rough_value(self._at_start(compared.gap)))
        slope = min(slope, _WIDE_GAP / first) if slope == 1.0 and first > 0 else min(slope, 300 / max(first, 1))
        falling = op.function("exp", op.mul(op.maximum(compared.gap, 0), -slope))
        return op.ite(condition, 1.0, op.mul(falling, 0.9))


def _at_least(count: int, chances: list[Expr]) -> Expr:
    """Of independent events. No term is subtracted from another, so tiny probabilities keep their digits."""
    reached = [op.ONE] + [op.ZERO] * count
    for place, chance in enumerate(chances):
        misses, fewest = op.sub(1, chance), max(count - (len(chances) - place - 1), 1)
        for n in range(min(count, place + 1), fewest - 1, -1):
            kept = op.ZERO if reached[n] is op.ZERO else op.mul(reached[n], misses)
            reached[n] = op.add(kept, op.mul(reached[n - 1], chance))
    return reached[count]


def _relative_slopes(probability: Expr, leaves: set[Expr]) -> dict[Expr, Expr]:
    """The derivative of its logarithm by each leaf, from one backward pass through the sums and products."""
    slopes = {probability: op.div(1, op.maximum(probability, 1e-300))}
    for node in reversed(list(postorder([probability], leaves))):
        if node in slopes and node.op in ("add", "sub", "mul"):
            factors = {"add": (op.ONE, op.ONE), "sub": (op.ONE, op.constant(-1)), "mul": node.args[::-1]}[node.op]
            for arg, factor in zip(node.args, factors, strict=True):
                share = op.mul(slopes[node], factor)
                slopes[arg] = op.add(slopes[arg], share) if arg in slopes else share
    return {node: slope for node, slope in slopes.items() if node in leaves}


def _linear(expr: Expr) -> tuple[dict[Expr, float], float]:
    """As a weighted sum of terms, and a constant."""
    weights, constant = {expr: 1.0}, 0.0
    terms: dict[Expr, float] = {}
    for node in reversed(list(postorder([expr]))):
        weight, factor = weights.get(node, 0.0), next((arg for arg in node.args if arg.is_constant), None)
        if node.op in ("add", "sub", "real"):
            shares = list(zip(node.args, (1, -1 if node.op == "sub" else 1), strict=False))
        elif node.op == "mul" and factor is not None:
            shares = [(node.args[node.args[0] is factor], factor.payload)]
        else:
            shares = []
            constant += weight * node.payload if node.is_constant and weight else 0
            terms |= {node: weight} if weight and not node.is_constant else {}
        for arg, share in shares:
            weights[arg] = weights.get(arg, 0.0) + weight * share
    return dict(reversed(terms.items())), constant


def _rough_value(expr: Expr) -> float:
    """Of an expression without variables."""
    return float(ArrayEvaluator({}, 1)(expr)[0])

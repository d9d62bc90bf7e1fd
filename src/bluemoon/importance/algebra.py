"""A rough probability of the target, from its formula, as if the parts that it names were independent.

Each small condition is solved in a component of its own. The results are multiplied for `&`, added for `|`, and
convolved for sums such as "three of these five". So every way to fail that the formula shows has about its due.
"""

from __future__ import annotations

import math
import statistics

from bluemoon.engine.native.program import quick_ln
from bluemoon.importance.causes import Causes
from bluemoon.importance.component import MOST_SOLVED, Component
from bluemoon.importance.gains import Gains
from bluemoon.importance.gates import Gate, Gates
from bluemoon.importance.local import Components
from bluemoon.importance.sums import Sum
from bluemoon.importance.tails import Tail, have_stages
from bluemoon.importance.timers import timer_rates
from bluemoon.importance.waits import Waits
from bluemoon.model import operators as op
from bluemoon.model.arrays import ArrayEvaluator
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Type, Variable, operands, postorder, variables_in
from bluemoon.protocols import Job

_MOST_CELLS, _CELLS_IN_ALL = 1 << 13, 1 << 14  # in one component and in all: about a tenth of a second to solve
_CLOSED_IN_ALL = 1 << 16  # cells in the components that leave no cause out
_MOST_PRODUCTS = 600  # in all convolutions: they then cost as much as a step of 100 commands
_MOST_DEPTH = 100  # of alternating operators: well within Python's limit on recursion
_MOST_WAYS, _MOST_PRECURSORS = 16, 6  # that each get paths of their own. If there are more, neighbours share.
_LIKELY, _RARE = 0.01, 1e-4  # a precursor that is not so rare is met without help
_MOST_TABLED_GAP = 12
_MOST_READ = 32  # variables in a leaf that gives gains: it is worked out again for each step that writes one of them
_LEAST_LEFT = 0.02  # of the time, so that the score of a late state stays within reason
_WIDE_GAP = 30.0  # the most that a gap of unknown difficulty counts for, as a logarithm


class Algebra:
    """`deadline` is in the model's own time, and may be infinite."""

    def __init__(self, model: Model, target: Expr, deadline: float, elapsed: Expr, job: Job) -> None:
        self._job, self._causes = job, Causes(model)
        self._at_start = op.substitution(dict.fromkeys(variables_in(elapsed), op.ZERO) | dict(model.initial))
        self._left = op.maximum(op.sub(1.0, op.div(elapsed, max(deadline, 1e-300))), _LEAST_LEFT)
        self._gates, self._waits = Gates(), Waits(model)
        self._component_of: dict[Expr, Component] = {}
        self._triggers: dict[Expr, Expr] = {}
        self._variables = self._looked_through(target)
        cells = min(_MOST_CELLS, max(_CELLS_IN_ALL // max(len(self._variables), 1) ** 2, 2))
        self._components = Components(model, cells, True, timer_rates(model, deadline) if model.clocks else {})
        self._most_closed = min(max(_CLOSED_IN_ALL // max(len(self._variables), 1), 256), MOST_SOLVED)
        self._sufficient, self._closed = set(operands(target, "or") if deadline < math.inf else ()), set[Expr]()
        # A first pass only collects the rates at which conditions are undone, and at which they come about.
        self._rates = list[tuple[float, float]]()
        self._deadline, self._rival_rate = max(deadline, 1e-300), 1.0
        self._solve(target, 1.0)
        undoing, moving = (statistics.median(each) for each in zip(*self._rates or [(0.0, 1.0)], strict=True))
        self._rival_rate, haste = undoing or moving or 1.0, 1.0
        # Near one, a probability could not tell better states from worse.
        for _ in range(8):
            if self._first_value((top := self._solve(target, haste)).chance) < _LIKELY or not self._leaves:
                break
            haste *= 4
        self._chance = self._gates.chance(top, self._first_value)
        self.score, self.gaps, self.parts = _log(self._chance), list(dict.fromkeys(self._gaps)), len(self._leaves)
        self.part_scores = [_log(each.chance) for each in top.inputs if top.count in (1, len(top.inputs))]
        self.gain, self.ways = Gains(self._chance, self._leaves | self._rough), _scores(_widest_choice(top), _MOST_WAYS)

    @property
    def is_solved(self) -> bool:
        """Whether the target is any of several things, each of which has a component with all its causes."""
        return bool(self._sufficient) and self._sufficient <= self._closed

    def precursors(self) -> tuple[list[Expr], Gains] | None:
        """Scores for the rare conditions that may open other ways to the target, and gains that aim at them too."""
        self._haste = 1.0
        chances = [self._gate(each, 1) for each in self._causes.precursors(self._variables)]
        if not (rare := [each for each in chances if self._first_value(each.chance) < _RARE]):
            return None
        shares = {self._chance: 1.0} | {each.chance: 1 / len(rare) for each in rare}
        terms = (op.mul(each, share / max(self._first_value(each), 1e-200)) for each, share in shares.items())
        return _scores(rare, _MOST_PRECURSORS), Gains(op.total(terms), self._leaves | self._rough)

    def _looked_through(self, target: Expr) -> list[Variable]:
        """The target's variables, with those that set off any flags among them."""
        formulas, seen = [target], set[Expr]()
        for formula in formulas:
            for node in list(postorder([formula], seen)):
                seen.add(node)
                is_atom = node.type is Type.BOOL and node.op in ("variable", "eq", "lt", "le")
                for literal in (node, op.not_(node)) if is_atom else ():
                    if (trigger := self._causes.trigger(literal)) is not None:
                        self._triggers[literal] = trigger
                        formulas.append(trigger)
        return variables_in(*formulas)

    def _first_value(self, expr: Expr) -> float:
        return float(ArrayEvaluator({}, 1)(self._at_start(expr))[0])

    def _solve(self, target: Expr, haste: float) -> Gate:
        self._known: dict[Expr, Gate] = {}
        self._gaps, self._leaves, self._products_left, self._haste = list[Expr](), set[Expr](), _MOST_PRODUCTS, haste
        self._rough = set[Expr]()  # further leaves, which give gains but do not depend on the haste
        self._gates = Gates(tries_diagrams=not self._gates.is_rough)
        return self._gate(target, 0)

    def _gate(self, condition: Expr, depth: int) -> Gate:
        if condition not in self._known:
            self._job.token.check()
            self._known[condition] = own = self._solved(condition, depth)
            if condition in self._triggers and depth < _MOST_DEPTH:
                # While its trigger is solved, a flag stands for itself, which ends any cycle.
                self._leaves.add(is_set := op.ite(condition, 1.0, 0.0))
                self._known[condition] = self._gates.flag(self._gate(self._triggers[condition], depth + 1), own, is_set)
        return self._known[condition]

    def _solved(self, condition: Expr, depth: int) -> Gate:
        holds = condition.op != "not"
        atom = condition if holds else condition.args[0]
        if condition.is_constant or depth > _MOST_DEPTH:
            return self._gates.leaf(op.ite(condition, 1.0, 0.0 if condition.is_constant else 0.1))
        if atom.op in ("and", "or"):
            parts = [self._gate(each if holds else op.not_(each), depth + 1) for each in operands(atom, atom.op)]
            return self._gates.at_least(len(parts) if (atom.op == "and") == holds else 1, parts)
        compared = Sum.of(atom, holds, self._at_start)
        if compared and len(compared.terms) > 1 and (counted := self._counted(compared, condition, depth)) is not None:
            return counted
        return self._gates.leaf(self._leaf(condition, compared))

    def _leaf(self, condition: Expr, compared: Sum | None) -> Expr:
        self._gaps += [compared.gap] if compared else []
        is_flag = condition in self._triggers
        closed = None if is_flag else self._components.closed_around(condition, self._most_closed, self._variables)
        # Far from the target, a component that leaves causes out misleads more than a plain count of the gap.
        is_near = compared is None or abs(self._first_value(compared.gap)) <= _MOST_TABLED_GAP
        component = closed or (self._components.around(condition, alone=is_flag) if is_near else None)
        if component is None:
            rough = self._by_gap(compared, condition, 1.0) if compared else op.ite(condition, 1.0, 0.1)
            leaf = self._waits.anticipated(rough)
            self._rough |= {leaf} if len(variables_in(leaf)) <= _MOST_READ else set()
            return leaf
        self._component_of[condition] = component
        self._rates.append(component.exit_rates(condition))
        # Only a condition that has to wait for others can be undone too early.
        undoing = 0.0 if closed and condition in self._sufficient else self._rates[-1][0]
        rival_rate = self._haste * (max(undoing, 1 / self._deadline) or self._rival_rate)
        left = self._left if undoing < 1 / self._deadline else None
        chance = component.probability(condition, rival_rate, left, is_closed=closed is not None)
        self._leaves.add(leaf := self._waits.anticipated(chance))
        self._closed |= {condition} if closed else set()
        return leaf

    def _counted(self, compared: Sum, condition: Expr, depth: int) -> Gate | None:
        """For a sum of terms that each take one of two values."""
        if (found := compared.rises()) is None:
            return None
        rises, least = found
        parts, sizes = [self._gate(rise, depth + 1) for rise, _ in rises], [size for _, size in rises]
        self._gaps += [compared.gap] * (len(rises) > 4)
        count = math.ceil(least / max(sizes) - 1e-9)
        if min(sizes) == max(sizes) and 0 < count <= len(rises):
            products = count * (len(rises) - count + 1)
            if products <= max(min(self._products_left, _MOST_PRODUCTS // 4), 2 * len(rises)):
                self._products_left -= products
                return self._gates.at_least(count, parts)
        expected, size = sum(self._first_value(part.chance) for part in parts), statistics.mean(sizes)
        if have_stages([part.chance for part in parts]):
            # Near the target the bound exceeds one. The gap then still tells better states from worse.
            tail = op.minimum(op.mul(self._tail(rises, least), 0.1), self._by_gap(compared, condition, 0.5 / size))
            return self._gates.leaf(op.ite(condition, 1.0, tail))
        slope = max(math.log(max(least / size, 1.0) / max(expected, 1e-300)) - 1, 1.0) / size
        return self._gates.leaf(self._by_gap(compared, condition, slope))

    def _tail(self, rises: list[tuple[Expr, float]], least: float) -> Expr:
        tail = Tail([size for _, size in rises], least, self._first_value)
        parts = [(rise, self._component_of[rise]) for rise, _ in rises if rise in self._component_of]
        is_solved = len(parts) == len(rises) and parts[0][1].is_markov
        repair_rate = statistics.median(component.exit_rates(rise)[0] for rise, component in parts) if is_solved else 0
        if repair_rate <= 1 / self._deadline:
            return tail.lasting([self._known[rise].chance for rise, _ in rises])
        chance = tail.at_once(parts, repair_rate, self._deadline, self._left)
        self._rough |= tail.leaves
        return chance

    def _by_gap(self, compared: Sum, condition: Expr, slope: float) -> Expr:
        first = abs(self._first_value(compared.gap))
        slope = min(slope, _WIDE_GAP / first) if slope == 1.0 and first > 0 else min(slope, 300 / max(first, 1))
        falling = op.function("exp", op.mul(op.maximum(compared.gap, 0), -slope))
        return op.ite(condition, 1.0, op.mul(falling, 0.9))


def _log(probability: Expr) -> Expr:
    return op.ZERO if probability.is_constant else quick_ln(op.maximum(op.real(probability), 1e-300))


def _widest_choice(top: Gate) -> list[Gate]:
    """The things that the target is any of: through flags, and through one `&` at its top."""
    gates = [top, *(top.inputs if top.count == len(top.inputs) else ())]
    gates = [each.trigger or each for each in gates]
    return max((list(each.inputs) for each in gates if each.count == 1), key=len, default=[])


def _scores(gates: list[Gate], most: int) -> list[Expr]:
    size = max(math.ceil(len(gates) / most), 1)
    return [_log(op.total(each.chance for each in gates[n : n + size])) for n in range(0, len(gates), size)]

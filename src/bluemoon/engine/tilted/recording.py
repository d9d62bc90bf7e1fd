"""From the states of replayed paths to their decisions, and to the features that a branch may be divided by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from bluemoon.engine.arrays import ArrayEvaluator
from bluemoon.engine.kernel import Trace
from bluemoon.engine.lowering.branches import Branch
from bluemoon.engine.lowering.choice import at_random, choose
from bluemoon.engine.lowering.watch import Reach
from bluemoon.engine.lowering.weighting import LAST_SOJOURN, SOJOURN, taken_columns
from bluemoon.engine.program import Draws
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.decisions import Decisions, Paths, Picks, Sojourns
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable, postorder
from bluemoon.protocols import Array

_ROWS_AT_ONCE = 1 << 13
_MOST_FEATURES = 64


class Recorder:
    def __init__(self, question: Question) -> None:
        alternatives, watch = question.alternatives, question.watch
        self._rounds = choose(alternatives, lambda branch: branch.amount, at_random(Draws())).rounds
        self.branches = [branch for branches in self._rounds for branch in branches]
        self.taken = taken_columns(len(self._rounds))
        self.time_scale = watch.time_scale if watch.patience is not None else 0.0
        self.features = _features(question)
        first = alternatives.first_round()
        self._weights = [op.ite(*first.get(b, (b.enabled, b.amount)), 0) for b in self.branches]
        self._exit_rate = alternatives.total_weight()
        # All of the first round is one contest; after that, each party is its own.
        party_of = {b: party[0] for parties in alternatives.moves for party in parties[1:] for b in party}
        numbers = {branch: number for number, branch in enumerate(self.branches)}
        self._contest = np.array([*(numbers[party_of[b]] if b in party_of else 0 for b in self.branches), -1])

    def paths(self, trace: Trace, columns: Mapping[Variable, int]) -> Paths:
        states, ends = trace.states, trace.lengths.cumsum() - 1
        path = np.arange(len(ends)).repeat(trace.lengths)
        moved = np.ones(len(states), bool)
        moved[ends] = False
        following = np.minimum(np.arange(len(states)) + 1, len(states) - 1)
        features = _evaluated(self.features, states, columns, np.float32)
        tables: list[Decisions] = []
        first = 0
        for branches, column in zip(self._rounds, self.taken, strict=True):
            taken = np.where(moved, states[following, columns[column]], -1).astype(int)
            rows = np.flatnonzero(taken >= 0)
            numbers = np.arange(first, first := first + len(branches))
            weights = _evaluated([self._weights[n] for n in numbers], states[rows], columns, float)
            weights[self._contest[numbers, None] != self._contest[taken[rows]]] = 0
            contested = np.flatnonzero(np.count_nonzero(weights, axis=0) > 1)
            rows, weights = rows[contested], weights[:, contested]
            place, decision = np.nonzero(weights)
            shares, branch = weights[place, decision] / weights.sum(axis=0)[decision], numbers[place]
            tables.append(
                Picks(features, path[rows], decision, rows[decision], branch, shares, branch == taken[rows][decision])
            )
        if self.time_scale:
            duration = states[following, columns[SOJOURN]]
            duration[ends] = trace.last[:, columns[LAST_SOJOURN]]
            rows = np.flatnonzero(duration > 0)
            rate = _evaluated([self._exit_rate], states[rows], columns, float)[0]
            decision = np.tile(np.arange(len(rows)), 2)
            branch = np.repeat([first, first + 1], len(rows))
            weight = np.concatenate([rate, np.full(len(rows), 1 / self.time_scale)])
            tables.append(
                Sojourns(
                    features, path[rows], decision, rows[decision], branch, weight, rate, duration[rows], moved[rows]
                )
            )
        return Paths(len(ends), [table for table in tables if len(table.path)])


def _evaluated(exprs: Sequence[Expr], states: Array, columns: Mapping[Variable, int], dtype: type) -> Array:
    values: Array = np.empty((len(exprs), len(states)), dtype)
    for first in range(0, len(states), _ROWS_AT_ONCE):
        block = np.ascontiguousarray(states[first : first + _ROWS_AT_ONCE].T)
        evaluate = ArrayEvaluator({column: block[index] for column, index in columns.items()}, block.shape[1])
        for number, expr in enumerate(exprs):
            values[number, first : first + _ROWS_AT_ONCE] = (
                evaluate(expr).clip(-3e38, 3e38) if dtype is np.float32 else evaluate(expr)
            )
    return values


def _features(question: Question) -> list[Expr]:
    """What the property compares, how far it has got, which steps would end it, and then the variables."""
    monitor, found = question.monitor, []
    for node in postorder(question.conditions()):
        if node.op in ("eq", "lt", "le"):
            found += [side for side in node.args if side.type is not Type.BOOL and side.op in ("add", "sub")]
    found += question.meters()
    if isinstance(monitor, Reach):
        ending = monitor.goal if monitor.negated else op.not_(monitor.stay)
        fatal = [_after(ending, [branch, *(party[0] for party in others if len(party) == 1)])
                 for first, *others in question.alternatives.moves for branch in first]  # fmt: skip
        found += list(dict.fromkeys(condition for condition in fatal if condition is not ending))[: _MOST_FEATURES // 2]
    found += question.relevant_variables()
    numeric = (op.ite(expr, 1, 0) if expr.type is Type.BOOL else expr for expr in found if expr.low < expr.high)
    return list(dict.fromkeys(numeric))[: 2 * _MOST_FEATURES]


def _after(condition: Expr, branches: Sequence[Branch]) -> Expr:
    updates = {each.variable: each.value for branch in branches for each in branch.destination.assignments}
    return op.substitution(updates)(condition)

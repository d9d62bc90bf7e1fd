"""The numbers that describe a state to a value function."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence

from bluemoon.engine.lowering.question import Question
from bluemoon.engine.monitor.base import Reach
from bluemoon.engine.native.program import quick_ln
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Type, Variable, operands, postorder, variables_in

_MOST_INPUTS = 400  # they cost the network about as much as 300 commands cost a step
_MOST_SUMS = 16
_FEW_VALUES = 8  # up to which each value of a variable is an input of its own
_LARGEST = 1e9


def features(
    question: Question,
    score: Expr,
    hints: Sequence[Expr],
    hidden: Collection[Variable],
    ages: Mapping[Variable, Sequence[Expr]],
) -> list[Expr]:
    """The score comes first, then the time left, what the target and the model compare, and the variables.

    `ages` stand in for clocks.
    """
    found, specification, lefts = [score], question.specification, []
    for bound in specification.bounds if isinstance(specification, Reach) else ():
        assert isinstance(specification, Reach)
        for end in (end for end in (bound.lower, bound.upper) if 0 < end < math.inf):
            left = op.maximum(op.sub(1.0, op.mul(specification.accumulator(bound), 1 / end)), 0.0)
            log_left = quick_ln(op.add(left, 0.5 / end if bound.unit == "steps" else 1e-4))
            lefts.append(left)
            found += [left, log_left, op.mul(score, log_left), op.mul(score, left)]
    found += hints
    if not question.model.kind.has_clocks:
        found += [quick_ln(op.add(total := question.alternatives.total_weight(), 1e-30)), total]
    found += _sums(question, hidden)
    variables = [each for each in [*question.monitor.memory, *question.relevant_variables()] if each not in hidden]
    found += [number for each in variables for number in ages.get(each, [each])]
    counters = [each for each in variables if each.size > _FEW_VALUES and not each.names and each not in ages]
    found += [op.mul(each, left) for each in counters[:_MOST_SUMS] for left in lefts[:1]]
    for variable in sorted(variables, key=lambda each: each.size):
        if (
            2
            < variable.size
            <= (_MOST_INPUTS - len(found) if variable.names or variable in question.monitor.memory else _FEW_VALUES)
        ):
            found += [op.eq(variable, value) for value in range(int(variable.low), int(variable.high) + 1)]
        elif variable.type is Type.INT and variable.size > 2:
            found.append(op.div(1, op.add(op.absolute(op.sub(variable, max(int(variable.low), 0))), 1)))  # near empty
    numbers = (
        op.ite(each, 1, 0) if each.type is Type.BOOL else _bounded(each) for each in found[1:] if each.low < each.high
    )
    return [score, *dict.fromkeys(numbers)][:_MOST_INPUTS]


def _bounded(number: Expr) -> Expr:
    is_small = number.low >= -_LARGEST and number.high <= _LARGEST
    return number if is_small else op.ite(op.lt(number, _LARGEST), op.maximum(number, -_LARGEST), _LARGEST)


def _sums(question: Question, hidden: Collection[Variable]) -> list[Expr]:
    """Those of three or more terms that the model's own guards and rates read, the longest first."""
    edges = [edge for move in question.model.moves for edge in move.edges]
    roots = [
        expr
        for edge in edges
        for expr in (edge.guard, edge.rate or op.ONE, *(d.probability for d in edge.destinations))
    ]
    nodes = [node for node in postorder(roots) if node.op == "add"]
    inner = {arg for node in nodes for arg in node.args}
    unusable = {*hidden, *question.model.transients}
    sums = [node for node in nodes if node not in inner and not unusable.intersection(variables_in(node))]
    lengths = {node: len(operands(node, "add")) for node in sums}
    return sorted((node for node in sums if lengths[node] > 2), key=lambda node: -lengths[node])[:_MOST_SUMS]

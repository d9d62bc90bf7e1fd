"""The state after the chosen branches."""

from __future__ import annotations

from dataclasses import dataclass

from bluemoon.engine.lowering.branches import Branch
from bluemoon.engine.lowering.choice import Choice
from bluemoon.engine.lowering.faults import Faults
from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Variable


@dataclass(frozen=True)
class Effects:
    values: dict[Variable, Expr]
    fault: Expr


def effects_of(choice: Choice, faults: Faults) -> Effects:
    writers: dict[Variable, dict[Branch, Expr]] = {}
    wrong = []
    for branch, taken in choice.taken.items():
        for assignment in branch.destination.assignments:
            writers.setdefault(assignment.variable, {})[branch] = assignment.value
            wrong.append(op.and_(taken, faults.of_assignment(assignment, assignment.value, branch.edge.guard)))
    values = {variable: choice.among(list(new), new.__getitem__, variable) for variable, new in writers.items()}
    return Effects(values, op.or_(*wrong))

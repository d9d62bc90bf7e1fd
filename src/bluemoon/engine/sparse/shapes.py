"""Sorting the parts of a model by their forms, so that each form is lowered and compiled only once."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from bluemoon.engine.native.machine import Fixed, Shape, Statement, cell_at, lookup_in, parameter_at
from bluemoon.engine.sparse.cells import Cells
from bluemoon.engine.sparse.forms import Described, Form
from bluemoon.model import operators as op
from bluemoon.model.automata import Model
from bluemoon.model.expression import Expr, Type, Variable
from bluemoon.protocols import Array, check_cancelled

NOW, NOW_REST = cell_at(Fixed.NOW), cell_at(Fixed.NOW_REST)
_Column = tuple[Expr, ...]


class Sorter:
    """A *template* is expressions and other values in nested tuples. Those that differ only in leaves go together."""

    def __init__(self, model: Model, cells: Cells, describe: Callable[[Expr], Described]) -> None:
        self._model, self._cells, self._describe = model, cells, describe
        self._sorted: dict[tuple[Hashable, Hashable], tuple[list[list[Expr]], list[Any]]] = {}

    def add(self, template: Any, numbers: Callable[[], tuple[int, ...]]) -> None:
        """`numbers` is asked for the member's own once all that it reads has got its rule."""
        check_cancelled()
        leaves: list[Expr] = []
        key = self._key(template, leaves)
        # It matters which leaves are one and the same, since a write to one may be read through another.
        seen: dict[Expr, int] = {}
        repeats = tuple([seen.setdefault(leaf, len(seen)) for leaf in leaves if leaf.op != "constant"])
        rows, own = self._sorted.setdefault((key, repeats), ([], []))
        rows.append(leaves)
        own.append(numbers())

    def _key(self, template: Any, leaves: list[Expr]) -> Any:
        if type(template) is tuple:
            return tuple([self._key(each, leaves) for each in template])
        if isinstance(template, Expr):
            template = self._describe(template)
        if type(template) is Described:
            leaves += template.leaves
            return template.form
        return template

    def __iter__(self) -> Iterator[Alike]:
        for (key, _), (rows, numbers) in self._sorted.items():
            yield Alike(self._model, self._cells, key, rows, numbers)


class Alike:
    """Members of one form. Its `template` has a variable that stands in for each leaf in which they differ."""

    def __init__(self, model: Model, cells: Cells, key: Any, rows: list[list[Expr]], numbers: list[Any]) -> None:
        self._model, self._cells, self._columns = model, cells, zip(*rows, strict=True)
        self.numbers = np.array(numbers, np.int64).T
        self.clocks: list[Variable] = []
        self.transients: dict[Variable, Expr] = {}
        self.leaves: dict[Variable, _Column] = {}  # of the variables that stand in for cells
        self._fields: dict[Variable, Any] = {}
        self._numbers: dict[tuple[Any, ...], Expr] = {}
        self._stand_ins: dict[_Column, Expr] = {}
        self._reading: dict[Variable, Expr] = {}
        self.template = self._built(key)

    def number(self, values: Sequence[Any] | Array, type: Type = Type.INT) -> Expr:
        """A number for each member, which is read from its record unless they are all equal."""
        array = np.asarray(values, np.int64 if type is Type.INT else float)
        if (key := (type, array.tobytes())) not in self._numbers:
            low, high = array.min().item(), array.max().item()
            ends = (low, high) if low <= high else (None, None)  # NaN
            self._numbers[key] = found = op.constant(low) if low == high else Variable("field", type, *ends)
            self._fields |= {found: array} if isinstance(found, Variable) else {}
        return self._numbers[key]

    def cell_of(self, stand_in: Variable, offset: int = 0) -> Expr:
        return self.number([self._cells.of[leaf] + offset for leaf in self.leaves[stand_in]])

    def shape(self, statements: Sequence[Statement], members: Any) -> Shape:
        read = op.substitution(self._reading)
        return Shape([each._replace(args=tuple(map(read, each.args))) for each in statements], self._fields, members)

    def _built(self, key: Any) -> Any:
        if type(key) is tuple:
            return tuple(self._built(each) for each in key)
        return self._expression(key) if isinstance(key, Form) else key

    def _expression(self, form: Form) -> Expr:
        node = form.node
        if form.kind in ("fixed", "operator"):
            return op.rebuild(node, [self._expression(each) for each in form.inner])
        column = next(self._columns)
        inner = [self._expression(each) for each in form.inner]
        if column not in self._stand_ins:
            self._stand_ins[column] = self._stand_in(form, column, inner)
        return self._stand_ins[column]

    def _stand_in(self, form: Form, column: _Column, inner: list[Expr]) -> Expr:
        first = column[0]
        match form.kind:
            case "number":
                return self.number([each.payload for each in column], first.type)
            case "parameter":
                return parameter_at(self.number([each.payload for each in column]))
            case "lookup" if any(each.payload is not first.payload for each in column):
                return lookup_in(column, self.number(range(len(column))), inner[0])
            case "lookup" | "sample":
                return op.node(first.op, first.type, tuple(inner), first.payload, (first.low, first.high))
        found = Variable(form.kind, first.type, min(each.low for each in column), max(each.high for each in column))
        if form.kind == "transient":
            assert isinstance(first, Variable)
            self.transients[found] = self._model.transients[first]
            return found
        self.leaves[found] = column
        self._reading[found] = cell_at(self.cell_of(found), None if form.kind == "clock" else found)
        if form.kind == "clock":
            self.clocks.append(found)
            since = op.sub(NOW, self._reading[found]), op.sub(NOW_REST, cell_at(self.cell_of(found, 1)))
            self._reading[found] = op.add(*since)
        return found

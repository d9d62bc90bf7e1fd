"""Work as bytes. Expressions travel as a flat list, since they nest deeply and are compared by identity."""

from __future__ import annotations

import importlib
import io
import pickle
import sys
from typing import Any

import cloudpickle

from bluemoon.model import operators as op
from bluemoon.model.expression import Expr, Variable, postorder


def _shared_variables() -> dict[Expr, tuple[str, str]]:
    """Those that the code refers to by name, such as a path's outcome, must be the worker's own."""
    modules = [(name, module) for name, module in list(sys.modules.items()) if name.startswith("bluemoon.")]
    return {
        v: (name, key) for name, module in modules for key, v in list(vars(module).items()) if isinstance(v, Variable)
    }


def packed(work: Any) -> bytes:
    numbers: dict[Expr, int] = {}

    def number_of(thing: Any) -> int | None:
        if not isinstance(thing, Expr):
            return None
        for node in list(postorder([thing], numbers)):
            numbers[node] = len(numbers)
        return numbers[thing]

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        persistent_id = staticmethod(number_of)

    body, shared = io.BytesIO(), _shared_variables()
    Pickler(body).dump(work)
    nodes = [
        shared.get(node, node)
        if isinstance(node, Variable)
        else (node.op, node.type, [numbers[arg] for arg in node.args], node.payload, (node.low, node.high))
        for node in numbers
    ]
    return cloudpickle.dumps((nodes, body.getvalue()))


def unpacked(data: bytes) -> Any:
    (nodes, body), built = pickle.loads(data), list[Expr]()
    for node in nodes:
        if isinstance(node, Variable):
            built.append(node)
        elif len(node) == 2:
            built.append(getattr(importlib.import_module(node[0]), node[1]))
        else:
            built.append(op.node(node[0], node[1], tuple(built[arg] for arg in node[2]), *node[3:]))

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, number: int) -> Expr:
            return built[number]

    return Unpickler(io.BytesIO(body)).load()

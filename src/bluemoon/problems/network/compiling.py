"""How the routines for networks are compiled, and the heap that they share."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from importlib.resources import files
from typing import Any

import numba
import numpy as np

from bluemoon.protocols import Array

FAR = 1 << 61  # the distance of a node that is cut off. Two of them can be added.
# Numba checks every signed index for counting from the end, and compiles a routine anew for each literal argument.
INDEX: Any = np.uint32
whole: Any = np.int64
# They allocate nothing, so arrays need no counts of references, for which threads would contend.
_SETTINGS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_CALLED = ("compiling", "rerouting", "sharing")
_INNER: dict[str, Any] = _SETTINGS | {"no_cpython_wrapper": True}
UNKEPT: list[str] = []  # routines that every process must compile for itself


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    # Numba would keep a cached routine when only the file of one that it calls has changed.
    sources = b"".join(files(__package__).joinpath(f"{name}.py").read_bytes() for name in _CALLED)
    function.__qualname__ += f"_{zlib.crc32(sources):08x}"
    try:
        return numba.njit(cache=True, **_SETTINGS)(function)
    except RuntimeError:  # nowhere to keep the cache
        UNKEPT.append(function.__name__)
        return numba.njit(**_SETTINGS)(function)


def inner(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a routine that only compiled ones call. It is cached as a part of them."""
    return numba.njit(**_INNER)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a short one in a hot loop."""
    return numba.njit(forceinline=True, **_INNER)(function)


def record(**fields: type) -> np.dtype[Any]:
    """Arrays of records keep the arguments of a routine few, and so its compiling short."""
    return np.dtype(list(fields.items()), align=True)


ENTRY = record(key=np.int64, node=INDEX)


@inlined
def push(heap: Array, size: int, key: int, node: int) -> int:
    """It gives the new size, as does `drop_least`."""
    hole = INDEX(size)
    while hole:
        parent = INDEX((hole - 1) >> 1)
        if heap[parent].key <= key:
            break
        heap[hole].key, heap[hole].node, hole = heap[parent].key, heap[parent].node, parent
    heap[hole].key, heap[hole].node = key, node
    return size + 1


@inlined
def drop_least(heap: Array, size: int) -> int:
    last, hole = heap[INDEX(size - 1)], INDEX(0)
    while 2 * hole + 2 < size:
        child = INDEX(2 * hole + 1 + (heap[2 * hole + 2].key < heap[2 * hole + 1].key))
        if heap[child].key >= last.key:
            break
        heap[hole].key, heap[hole].node, hole = heap[child].key, heap[child].node, child
    heap[hole].key, heap[hole].node = last.key, last.node
    return size - 1

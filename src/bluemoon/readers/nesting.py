"""Recursion on an explicit stack, since generated models nest deeper than Python allows."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

T = TypeVar("T")
# A recursive function written as a generator: `value = yield other(...)` stands for a call.
Nested: TypeAlias = Generator[Any, Any, T]


def unwind(call: Nested[T]) -> T:
    stack: list[Nested[Any]] = [call]
    value: Any = None
    try:
        while stack:
            try:
                stack.append(stack[-1].send(value))
                value = None
            except StopIteration as finished:
                stack.pop()
                value = finished.value
    finally:
        for unfinished in reversed(stack):
            unfinished.close()
    return value

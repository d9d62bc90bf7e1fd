"""Telling one question from another, for checkpoints. A change here would make stored ones be refused."""

from __future__ import annotations

import dis
import functools
import hashlib
import inspect
import json
from types import CodeType
from typing import Any

import numpy as np

_PLAIN = (bool, int, float, str)


def digest(*parts: Any) -> str:
    """Of arrays, and of anything that JSON can hold."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, np.ndarray):
            found.update(f"{part.shape}".encode() + part.tobytes())
        else:
            found.update(json.dumps(part, sort_keys=True).encode())
    return found.hexdigest()[:32]


def outline(function: Any) -> list[Any]:
    """The names, numbers and operators in a function, with the plain values that it reads from outside."""
    if isinstance(function, functools.partial):
        given = *function.args, *function.keywords.values()
        return [outline(function.func), [value for value in given if isinstance(value, _PLAIN)]]
    function = getattr(function, "__func__", function)
    if not inspect.isfunction(function):
        return [getattr(function, "__name__", type(function).__name__)]
    written = {each.argval for each in dis.get_instructions(function) if each.opname.startswith("STORE")}
    seen = inspect.getclosurevars(function)
    outside: dict[Any, Any] = {
        **seen.globals,
        **seen.nonlocals,
        "defaults": repr([d for d in function.__defaults__ or () if isinstance(d, _PLAIN)]),
    }
    values = [[name, value] for name, value in outside.items() if isinstance(value, _PLAIN) and name not in written]
    return [_words(function.__code__), sorted(values, key=str)]


def _words(code: CodeType) -> list[str]:
    words = set(code.co_names)
    for each in dis.get_instructions(code):
        if isinstance(each.argval, CodeType):
            words.update(_words(each.argval))
        elif each.opname in ("LOAD_CONST", "LOAD_SMALL_INT") and isinstance(each.argval, (*_PLAIN, tuple)):
            words.add(repr(each.argval))
        elif each.opname in ("COMPARE_OP", "BINARY_OP"):
            words.add(each.argrepr)
    return sorted(words)

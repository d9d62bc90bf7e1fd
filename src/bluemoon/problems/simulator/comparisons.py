"""Uniform draws that the program does nothing with but compare, as in `rng.random() < p`.

Such a draw is put off until it is compared, and is then a trial with a known chance. A tilt of the number itself would
have to learn every threshold, and would stop short of one that its paths have not yet shown.
"""

from __future__ import annotations

import dis
import operator
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.families import BINOMIAL, UNIFORM

_ORDERS = {"<", "<=", ">", ">="}
_READS = {"LOAD_ATTR", "LOAD_METHOD", "LOAD_SUPER_ATTR"}  # these use what is on the stack
NUMBERS = {float, int, np.float64, np.int64}
_MOST_KNOWN = 10_000
_known: dict[tuple[int, int], tuple[str | None, CodeType]] = {}  # the code is kept alive, since its identity is the key


def compared_side(frame: FrameType) -> str | None:
    """That of the comparison into which the value of this frame's call goes straight, if it does."""
    key = id(frame.f_code), frame.f_lasti
    if (found := _known.get(key)) is None:
        if len(_known) > _MOST_KNOWN:
            _known.clear()
        found = _known[key] = _side(frame.f_code, frame.f_lasti), frame.f_code
    return found[0]


def _side(code: CodeType, offset: int) -> str | None:
    """Follows how many values lie above that one on the stack, until an instruction takes it."""
    instructions = list(dis.get_instructions(code))
    numbers = {each.offset: number for number, each in enumerate(instructions)}
    number, above = max(number for start, number in numbers.items() if start <= offset), 0
    number += instructions[number].opname == "PRECALL"
    if not instructions[number].opname.startswith("CALL"):
        return None
    for _ in instructions:
        each = instructions[number := number + 1]
        name = each.opname
        if name == "SWAP" and [own.opname for own in instructions[number + 1 : number + 3]] == ["COPY", "COMPARE_OP"]:
            return "right" if above == 0 and instructions[number + 2].argval in _ORDERS else None
        if name == "COMPARE_OP" and above <= 1:
            return None if each.argval not in _ORDERS else "left" if above else "right"
        if name == "JUMP_FORWARD":
            number = numbers[each.argval] - 1
        elif name.startswith("POP_JUMP") and above:
            above -= 1
        elif name in ("SWAP", "COPY") or each.opcode in dis.hasjrel:
            return None
        elif name not in ("NOP", "NOT_TAKEN", "EXTENDED_ARG"):
            is_push = name == "PUSH_NULL" or (name.startswith("LOAD_") and name not in _READS)
            if not (above or is_push) or (above := above + dis.stack_effect(each.opcode, each.arg, jump=False)) <= 0:
                return None
    return None


def _compared(operation: Callable[[Any, Any], Any], is_less: bool) -> Callable[..., Any]:
    def method(self: Undrawn, other: Any) -> Any:
        shape, low, high = self.shape, self.low, self.high
        if self.value is None and shape is None and type(other) in NUMBERS:
            if not low < other < high:
                return bool(operation((low + high) / 2, other))
            chance: Any = float(other - low if is_less else high - other) / (high - low)
            holds = bool(self.variate(BINOMIAL, None, 1, chance, chance, int(high - low < 1)))
            self.low, self.high = (low, other) if holds == is_less else (other, high)
            return holds
        if self.value is None and shape is not None and _fits(other, shape):
            chance = other if is_less else 1 - other
            chance = np.fmin(np.fmax(chance, 0.0), 1.0) if type(chance) is np.ndarray else min(max(0.0, chance), 1.0)
            return self.variate(BINOMIAL, shape, 1, chance, chance) > 0
        return operation(self.drawn(), other)

    return method


def _fits(other: Any, shape: tuple[int, ...]) -> bool:
    if type(other) is not np.ndarray:
        return type(other) in NUMBERS
    return other.dtype == float and other.ndim > 0 and np.broadcast_shapes(other.shape, shape) == shape


class Undrawn:
    """A single number may be compared again, and is known to lie between `low` and `high`."""

    __slots__ = ("high", "low", "shape", "value", "variate")
    __array_ufunc__ = None  # so that a number of NumPy's leaves the comparison to this

    def __init__(self, variate: Callable[..., Any], shape: tuple[int, ...] | None) -> None:
        self.variate = variate
        self.shape = shape
        self.low, self.high = 0.0, 1.0
        self.value: Any = None

    def drawn(self) -> Any:
        if self.value is None:
            self.value = self.low + (self.high - self.low) * self.variate(UNIFORM, self.shape)
        return self.value

    def __float__(self) -> float:
        return float(self.drawn())

    __lt__, __le__ = _compared(operator.lt, True), _compared(operator.le, True)
    __gt__, __ge__ = _compared(operator.gt, False), _compared(operator.ge, False)

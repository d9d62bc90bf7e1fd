"""Exact answers for the small chains that the parts of a generated model come down to."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from scipy import sparse, stats

Made = tuple[str, str, float]  # a model, a property, and its probability
Moves = Callable[..., Iterable[tuple[float, tuple[int, ...]]]]


def within(start: tuple[int, ...], moves: Moves, goal: Callable[..., bool], time: float) -> float:
    """The chance to reach the goal in time, by uniformisation. `moves` gives the rates and successors of a state."""
    numbers, states, entries = {start: 0}, [start], []
    for state in states:
        for rate, successor in () if goal(*state) else moves(*state):
            if rate > 0:
                if numbers.setdefault(successor, len(states)) == len(states):
                    states.append(successor)
                entries.append((rate, numbers[state], numbers[successor]))
    rates, sources, targets = zip(*entries, strict=True)
    matrix = sparse.csr_array((rates, (sources, targets)), shape=(len(states), len(states)))
    ticks = (leaving := matrix.sum(axis=1)).max() * time
    step = (matrix + sparse.diags_array(leaving.max() - leaving)) / leaving.max()
    values, total = np.array([goal(*state) for state in states], float), 0.0
    for weight in stats.poisson.pmf(np.arange(int(ticks + 9 * math.sqrt(ticks) + 60)), ticks):
        total, values = total + weight * values[0], step @ values
    return total


def law_of_sum(parts: Iterable[tuple[int, Any]]) -> Any:
    """Of independent counts, each given by the size of its unit and its law."""
    return functools.reduce(np.convolve, (np.kron(law, np.eye(size)[0]) for size, law in parts))


def at_least(count: int, chances: Iterable[float]) -> float:
    return float(law_of_sum((1, [1 - chance, chance]) for chance in chances)[count:].sum())


def any_of(chances: Iterable[float]) -> float:
    return at_least(1, chances)


def event(name: str, rate: float) -> str:
    """A module for something that happens once."""
    return f"module m_{name} {name} : bool; [] !{name} -> {rate} : ({name}'=true); endmodule\n"


def count(conditions: Iterable[str]) -> str:
    return "+".join(f"({each} ? 1 : 0)" for each in conditions)

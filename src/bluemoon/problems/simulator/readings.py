"""The numbers among a paused generator's local variables, which tell more of its state than the margin does."""

from __future__ import annotations

import functools
import numbers
import re
from collections import Counter, deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.cells import distinct_columns

_MOST_READINGS, _MOST_CONSTANT = 16, 4
_MOST_DEPTH, _MOST_ENTRIES, _MOST_FOUND, _MOST_SUMMED = 3, 8, 400, 200
_NUMBERS = (numbers.Real, np.bool_)
_OPAQUE = (str, bytes, type, ModuleType, FunctionType, np.random.Generator)
_SUM = re.compile(r"sum\((.*)\)|(.*)\.sum\(\)")
_ALIASES = {"._now": ".now"}  # SimPy's clock
_FUTURE = "_delay"  # of a timeout, which may yet be drawn again


def numbers_in(variables: Mapping[str, Any]) -> dict[str, float]:
    """By the expression that reads each from `_`, the nearest first. It calls no code of the user's."""
    found: dict[str, float] = {}
    waiting = deque((f"_[{name!r}]", value, 1) for name, value in variables.items())
    seen = set()
    while waiting and len(found) < _MOST_FOUND:
        path, value, depth = waiting.popleft()
        if isinstance(value, _NUMBERS):
            found[path] = float(max(min(value, 1e100), -1e100))
        elif not isinstance(value, _OPAQUE) and id(value) not in seen:
            seen.add(id(value))
            found |= _totals(path, value)
            if depth < _MOST_DEPTH:
                waiting += ((path + step, each, depth + 1) for step, each in _parts(value))
    return found


def _totals(path: str, value: Any) -> dict[str, float]:
    if isinstance(value, np.ndarray):
        return (
            {f"{path}.sum()": float(value.sum())} if value.dtype.kind in "biuf" and value.size <= _MOST_SUMMED else {}
        )
    if not isinstance(value, list | tuple | dict | set | deque):
        return {}
    are_numbers = (
        isinstance(value, list | tuple)
        and 1 < len(value) <= _MOST_SUMMED
        and all(isinstance(x, _NUMBERS) for x in value)
    )
    return {f"len({path})": float(len(value))} | ({f"sum({path})": float(sum(value))} if are_numbers else {})


def _parts(value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        yield from ((f"[{key!r}]", each) for key, each in list(value.items())[:32] if type(key) in (str, int))
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim == 1):
        yield from ((f"[{n}]", each) for n, each in enumerate(value[:_MOST_ENTRIES]) if len(value) <= _MOST_ENTRIES)
    else:
        names = [*getattr(value, "__dict__", ()), *vars(type(value)).get("__slots__", ())]
        names = [name for name in names if str(name).isidentifier() and name != _FUTURE]
        yield from ((f".{name}", getattr(value, name, None)) for name in names)


def chosen(looks: Sequence[tuple[float, int, dict[str, float]]], unsteady: set[str]) -> tuple[str, ...]:
    """From the margins, the steps and the numbers of some looks. A few that are always zero may count rare things."""
    paths = [each for each in dict.fromkeys(path for *_, own in looks for path in own) if each not in unsteady]
    paths = [each for each in paths if sum(each in own for *_, own in looks) > 0.5 * len(looks)]
    table = np.nan_to_num([[margin, step, *(own.get(each, 0.0) for each in paths)] for margin, step, own in looks])
    if not paths:
        return ()
    varying = [
        paths[each - 2] for each in distinct_columns(table.clip(-1e100, 1e100), range(table.shape[1])) if each >= 2
    ]
    zeros = [each for each, column in zip(paths, table.T[2:], strict=True) if not column.any() and "._" not in each]
    return (*varying[:_MOST_READINGS], *zeros[:_MOST_CONSTANT])


def chosen_list(looks: Sequence[tuple[float, int, dict[str, float]]], unsteady: set[str]) -> str | None:
    """The list or array of numbers whose sum varies most often. Its entries may belong to the draws of a step."""
    sums = Counter(pair for *_, own in looks for pair in own.items() if _SUM.fullmatch(pair[0]))
    values = Counter(path for path, _ in sums if path not in unsteady)
    found = _SUM.fullmatch(values.most_common(1)[0][0]) if values else None
    return found[1] or found[2] if found else None


@functools.lru_cache(16)
def reader(
    paths: tuple[str, ...], listed: str | None
) -> Callable[[Mapping[str, Any]], tuple[list[float], list[float]]]:
    """Compiled, since it runs after every step. What cannot be read at the moment counts as zero."""
    lines = [f" try: v{n} = float({path})\n except Exception: v{n} = 0.0\n" for n, path in enumerate(paths)]
    lines.append(f" try: entries = list(map(float, {listed or '()'}))\n except Exception: entries = []\n")
    names: dict[str, Any] = {}
    exec(f"def read(_):\n{''.join(lines)} return [{', '.join(f'v{n}' for n in range(len(paths)))}], entries", names)
    return names["read"]


def shown(path: str) -> str:
    """As the user would write it."""
    path = path.replace("_['", "", 1).replace("']", "", 1)
    return next((path.removesuffix(old) + new for old, new in _ALIASES.items() if path.endswith(old)), path)

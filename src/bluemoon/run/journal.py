"""Workers whose answers are kept. A run that is repeated from its seed then catches up without costly calls."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Callable, Generator, Iterable, Sequence
from typing import Any

import numpy as np

from bluemoon.protocols import Array, Item, Output, Workers
from bluemoon.run.checkpoint import Checkpoint
from bluemoon.run.fingerprints import digest

_ROW = 3  # the place in an entry of the row that was asked, if it is kept


class Journal:
    """Items and answers are arrays. If they are kept `by_row`, it does not matter how the rows are shared out."""

    def __init__(self, workers: Workers, checkpoint: Checkpoint, name: str, by_row: bool = False) -> None:
        self._by_row = by_row
        self._workers = workers
        self._checkpoint = checkpoint
        self._name = name
        self._served = 0
        self._unasked = {key for key, entry in checkpoint.answers.items() if by_row and len(entry) > _ROW}
        self._kept_at_first, self._has_strayed = len(self._unasked), False

    @property
    def count(self) -> int:
        return self._workers.count

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        kept = self._checkpoint.answers
        parts = [list(item[:, None]) if self._by_row else [item] for item in items]
        keys = [[digest(self._name, part) for part in each] for each in parts]
        self._served += (is_kept := bool(keys) and keys[0][0] in kept)
        # A function can change in ways that its text does not show, so the 1st, 2nd, 4th, ... answer is checked.
        if is_kept and self._served.bit_count() == 1:
            before, (now,) = _decoded(kept[keys[0][0]]), self._workers.map(function, parts[0][:1])
            if not _agree(before, now):
                raise self._checkpoint.refusal("was made with a function that gave other values")
        new = {tuple(own): item for own, item in zip(keys, items, strict=True) if not kept.keys() >= set(own)}
        fresh = dict(zip(new, self._workers.map(function, list(new.values())), strict=True)) if new else {}
        self._unasked -= {key for own in keys for key in own}
        self._has_strayed |= bool(new)
        for own, answer in fresh.items():
            # An array without any number may be the fault of one of its rows, which is found by trying them apart.
            if len(own) == 1 or not np.isnan(_floats(answer)).all():
                kept.update(zip(own, self._entries(new[own], answer), strict=True))
        if fresh:
            self._checkpoint.changed()
        return [
            fresh[tuple(own)] if tuple(own) in fresh else _joined([_decoded(kept[key]) for key in own]) for own in keys
        ]

    def passed_over(self) -> list[tuple[Array, Array]]:
        """Kept rows with their answers, once a run has gone its own way before it asked for most of them.

        That happens where rounding differs, as on another kind of CPU. Each row is given only once.
        """
        if not self._has_strayed or 2 * len(self._unasked) <= self._kept_at_first:
            return []
        entries, self._unasked = [each for key, each in self._checkpoint.answers.items() if key in self._unasked], set()
        return [(np.array([entry[_ROW]]), _decoded(entry)) for entry in entries]

    def _entries(self, item: Array, answer: Array) -> list[list[Any]]:
        if not self._by_row:
            return [_encoded(answer)]
        return [[*_encoded(value), row.tolist()] for row, value in zip(item, answer[:, None], strict=True)]

    def stream(self, function: Callable[[Item], Output], items: Iterable[Item]) -> Generator[Output]:
        return self._workers.stream(function, items)


def _floats(array: Array) -> Array:
    return array.view(float) if array.dtype.names else array.astype(float)


def _agree(before: Array, now: Array) -> bool:
    is_alike = before.shape == now.shape and before.dtype.names == now.dtype.names
    return is_alike and np.allclose(_floats(before), _floats(now), 1e-6, 0, equal_nan=True)


def _joined(rows: list[Array]) -> Array:
    """A row that raised has no fields."""
    kind = next((row.dtype for row in rows if row.dtype.names), None)
    return np.concatenate([row.astype(kind or row.dtype) for row in rows]) if len(rows) > 1 else rows[0]


def _encoded(array: Array) -> list[Any]:
    kind = list(array.dtype.names) if array.dtype.names else array.dtype.str
    return [kind, array.shape, base64.b64encode(zlib.compress(array.tobytes(), 1)).decode()]


def _decoded(entry: list[Any]) -> Array:
    kind = entry[0] if isinstance(entry[0], str) else [(name, "<f8") for name in entry[0]]
    return np.frombuffer(zlib.decompress(base64.b64decode(entry[2])), kind).reshape(entry[1])

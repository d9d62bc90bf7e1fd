"""The sums of thousands of events at once, where a sample meets only a few of them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from bluemoon.protocols import Array, Hits
from bluemoon.stats.health import KEPT_LARGEST

_MOST_LOG_WEIGHT = 300.0  # above an event's unit, so that it can be squared
_MOST_WAITING = 1 << 22  # hits that may be among the largest, before they are sorted out


class Sums:
    """Each event's weights are in a unit of its own, which is given as a logarithm."""

    def __init__(self, log_units: Array) -> None:
        self.count, self._log_units = 0, log_units
        self.totals, self.squares, self.hits = np.zeros((3, len(log_units)))
        self._least_kept, self._log_foreseen = np.full((2, len(log_units)), -np.inf)
        self._waiting: list[tuple[Array, Array, Array]] = []  # events, logarithms of weights, and repeats
        self._ends = np.zeros(len(log_units) + 1, int)

    def add(self, batch: Hits) -> None:
        logs, repeats, size = batch.log_weights[batch.rows], batch.repeats[batch.rows], len(self.totals)
        weights = np.exp(np.minimum(logs - self._log_units[batch.events], _MOST_LOG_WEIGHT))
        self.totals += np.bincount(batch.events, repeats * weights, size)
        self.squares += np.bincount(batch.events, repeats * weights**2, size)
        self.hits += np.bincount(batch.events, repeats, size)
        self.count, self._log_foreseen = self.count + batch.count, np.maximum(self._log_foreseen, batch.log_foreseen)
        large = logs > self._least_kept[batch.events]
        self._waiting.append((batch.events[large], logs[large], repeats[large]))
        if sum(len(events) for events, _, _ in self._waiting[1:]) > _MOST_WAITING + len(self._waiting[0][0]):
            self.sort()

    def sort(self) -> None:
        """Keeps each event's largest weights, in falling order. `state` needs that."""
        events, logs, repeats = map(np.concatenate, zip(*self._waiting, strict=True))
        order, size = (-logs).argsort(), len(self.totals)
        table = sparse.csr_array((order, events[order], np.arange(len(order) + 1)), (len(order), size)).tocsc()
        events, logs, repeats = events[table.data], logs[table.data], repeats[table.data]
        before = np.concatenate([[0], repeats.cumsum()])
        repeats = np.minimum(repeats, KEPT_LARGEST - (before[:-1] - before[table.indptr[events]]))
        events, logs, repeats = events[repeats > 0], logs[repeats > 0], repeats[repeats > 0]
        self._waiting, self._ends = [(events, logs, repeats)], events.searchsorted(np.arange(size + 1))
        is_full = self.hits >= KEPT_LARGEST
        self._least_kept[is_full] = logs[self._ends[1:][is_full] - 1]

    def state(self, event: int) -> dict[str, Any]:
        """As a `WeightedMean` restores it."""
        (_, logs, repeats), own = self._waiting[0], slice(self._ends[event], self._ends[event + 1])
        largest = np.exp(np.minimum(logs[own] - self._log_units[event], _MOST_LOG_WEIGHT)).repeat(repeats[own])
        mean = float(self.totals[event]) / self.count
        moments = {
            "count": self.count,
            "mean": mean,
            "spread": max(float(self.squares[event]) - self.count * mean**2, 0.0),
        }
        known = {"positive": int(self.hits[event]), "log_unit": float(self._log_units[event])}
        known["foreseen"] = math.exp(min(self._log_foreseen[event] - self._log_units[event], _MOST_LOG_WEIGHT))
        return {"decided": moments, "possible": moments, "largest": largest[largest > 1e-150], **known}

"""Which parts of a target such as `a | b | c` still need learning.

A network that has learned one way to fail draws all paths that way, and so never learns the others. Each part therefore
gets extra paths until its own share of the answer is known, or is known to be negligible.
"""

from __future__ import annotations

import numpy as np

from bluemoon.protocols import Array

# Rules of thumb, checked by benchmarks/large.py. Before a part has been learned, its estimate is often a hundred times
# too low with 30 hits, and any number of times with fewer.
_ENOUGH_EFFECTIVE, _ENOUGH_HITS, _NEGLIGIBLE = 5.0, 30, 2e-4
_SETTLED, _UNSETTLED = 0.5, 3.0  # the attention that a part gets


class PartsKnown:
    def __init__(self, count: int) -> None:
        self._is_settled = np.full(count, count == 1)

    @property
    def is_complete(self) -> bool:
        return bool(self._is_settled.all())

    def attention(self) -> Array:
        return np.where(self._is_settled, 1.0 if self.is_complete else _SETTLED, _UNSETTLED)

    def note(self, logs: Array, hits: Array) -> None:
        """From the logs of a trial's samples by root and part, and the number of paths that hit each part."""
        if hits.any():
            samples = np.exp(logs - logs.max(axis=0).clip(-1e300))
            sums, squares = samples.sum(axis=0), (samples**2).sum(axis=0)
            shares = sums * np.exp(logs.max(axis=0) - logs.max())
            is_small = (hits >= _ENOUGH_HITS) & (shares < _NEGLIGIBLE * shares.sum())
            self._is_settled |= is_small | (sums**2 > _ENOUGH_EFFECTIVE * squares)

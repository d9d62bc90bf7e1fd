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
# After so many trials, a precursor that has led to next to nothing is left alone. After one more, so is a part that no
# path has hit, which may well be impossible.
_PATIENCE = 3
_SETTLED, _UNSETTLED = 1.0, 3.0  # the attention that a part gets


class PartsKnown:
    """The first few are only `precursors`, which most paths to the target may well do without."""

    def __init__(self, count: int, precursors: int) -> None:
        self._is_precursor, self._trials = np.arange(count) < precursors, 0
        self._is_known = ~self._is_precursor & (count - precursors == 1)
        self._is_settled, self._is_met = self._is_known.copy(), np.zeros(count, bool)

    @property
    def is_complete(self) -> bool:
        return bool(self._is_settled.all())

    def attention(self) -> Array:
        return np.where(self._is_settled, _SETTLED, _UNSETTLED)

    def note(self, logs: Array, hits: Array) -> None:
        """From the logs of a trial's samples by root and part, and the number of paths that hit each part."""
        if hits.any():
            samples, self._trials = np.exp(logs - logs.max(axis=0).clip(-1e300)), self._trials + 1
            sums, squares = samples.sum(axis=0), (samples**2).sum(axis=0)
            shares = sums * np.exp(logs.max(axis=0) - logs.max())
            is_small = shares < _NEGLIGIBLE * shares.sum()
            self._is_known |= (is_small & (hits >= _ENOUGH_HITS)) | (sums**2 > _ENOUGH_EFFECTIVE * squares)
            self._is_met |= hits > 0
            is_idle = np.where(self._is_precursor, is_small, ~self._is_met)
            self._is_settled = self._is_known | (is_idle & (self._trials >= _PATIENCE + ~self._is_precursor))

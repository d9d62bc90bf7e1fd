"""How far the search for cuts must go for each flow."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bluemoon.methods.mixture.columns import TIE
from bluemoon.problems.events.cuts import Cuts
from bluemoon.protocols import Array
from bluemoon.stats.estimate import Precision

_LOOSEST = 0.1  # a larger relative error does not shorten the search, since a missed cut can be any size
_UNFOUND = 0.3  # of the error: what cuts that are too small to look for would add, if there were one for every cause
_MOST_EFFORT = 16.0  # by which a small error or a high confidence widens the first round of a search
_USUAL_ALPHA = 0.05
_GROSS = 0.4  # the logarithm of a growth that no flow may have in the last round of a search


def worth_finding(causes: int, rel_error: float = _LOOSEST) -> float:
    """A cut's least share of a flow's risk."""
    return _UNFOUND * min(rel_error, _LOOSEST) / max(causes, 100)


class Aims:
    """A flow with a target needs only the cuts that could carry it across."""

    def __init__(self, cuts: Cuts, precisions: Sequence[Precision]) -> None:
        self._cuts, self._precision = cuts, precisions[0]
        self._rel_error = min(self._precision.rel_error, _LOOSEST)
        self.log_worth = float(np.log(worth_finding(cuts.members.shape[1], self._rel_error)))
        self.effort = min(
            _LOOSEST / self._rel_error * max(math.log(self._precision.alpha, _USUAL_ALPHA), 1), _MOST_EFFORT
        )
        self._targets = np.array([each.threshold or 0.0 for each in precisions])

    def least_log_masses(self, flows: Array) -> Array:
        """Of a cut that is worth finding."""
        known, targets = self._cuts.log_totals[flows], self._targets[flows]
        gaps = np.clip(abs(targets - np.exp(known)) / self._rel_error, TIE * targets, targets)
        return np.where(targets > 0, np.log(np.maximum(gaps, 1e-300)), known) + self.log_worth

    def unsought(self, flows: Array) -> Array:
        """What is allowed for the cuts that a target made needless to look for."""
        return _UNFOUND * self._rel_error * self._targets[flows]

    def has_grown(self, flows: Array, log_totals_before: Array) -> bool:
        """Whether more of the flows have left their intervals than half of those that may be missed, or any by far."""
        growth = self._growth(flows, log_totals_before)
        return bool((growth > _GROSS).any() or (growth > self._rel_error / 2).mean() > self._precision.alpha / 2)

    def are_growing(self, flows: Array, log_totals_before: Array) -> Array:
        """For each, whether its cuts have grown by enough to suggest that more are to be found."""
        return self._growth(flows, log_totals_before) > self._rel_error / 5

    def _growth(self, flows: Array, log_totals_before: Array) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.log(self._targets[flows] / 2)
            return np.maximum(self._cuts.log_totals[flows], least) - np.maximum(log_totals_before[flows], least)

"""A mixture for thousands of events, whose weights are set so that all of them finish together.

Learning by gradients needs a table of every sample against every arm. Here the arms themselves foretell the variance of
each event, and the samples only correct that between rounds. An event that has converged is left as it is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from bluemoon.methods.mixture.columns import TIE, concluded, new_column
from bluemoon.methods.mixture.sums import Sums
from bluemoon.protocols import Array, Hits, Job, SparseArms, check_cancelled
from bluemoon.stats.estimate import Estimate, Precision
from bluemoon.stats.health import FEWEST_EFFECTIVE
from bluemoon.stats.tally import Tally

_STEPS = 30  # of balancing, after which the slowest event is within a few per cent of the best that it can be
_MARGIN = 1.15  # on the samples foretold, so that most events need one round
_LEAST_GROWTH, _MOST_GROWTH = 0.25, 3.0  # of a round, over all samples before it
# Samples that do not go by the known cuts, if the others cost next to nothing. Each later round may have twice as many.
_FIRST_DEFENSIVE = 3000
_MOST_DEFENSIVE_SHARE = 0.1


class BalancedSampler(Tally[Hits]):
    """`events` has the precision asked of each event, and what is certain of it.

    It is stuck after `patience` rounds. If other events `are_waiting`, it is stuck rather than done.
    """

    def __init__(
        self,
        arms: SparseArms,
        events: Mapping[int, tuple[Precision, Estimate]],
        clips: bool,
        patience: int,
        are_waiting: bool,
    ) -> None:
        self._arms, self._events, self._clips = arms, list(events.items()), clips
        self._patience, self._are_waiting = patience, are_waiting
        self._sums, self._is_open = Sums(arms.log_guesses), np.ones(len(events), bool)
        self._latest: dict[int, Estimate] = {}
        self._rounds, self._least_defensive = 0, 1.0
        guesses = zip(events.values(), np.exp(arms.log_guesses).tolist(), strict=True)
        self._plan(np.array([_hits_needed(precision, guess) for (precision, _), guess in guesses]))

    def _plan(self, urgency: Array) -> None:
        """An event needs its urgency times its relative variance in samples. The most that any needs is made least."""
        weights = urgency / urgency.sum()
        for _ in range(_STEPS):
            needs = urgency * self._arms.variances(weights)
            weights = weights * np.maximum(needs / needs.max(), 0.25) ** 0.7
            weights /= weights.sum()
        size = _MARGIN * (urgency * self._arms.variances(weights)).max()
        size = np.clip(size, _LEAST_GROWTH * self.count, _MOST_GROWTH * self.count) if self.count else size
        affordable = max(_FIRST_DEFENSIVE * 2.0 ** min(self._rounds, 30) / size, self._arms.costly_share / 2)
        defensive = min(_MOST_DEFENSIVE_SHARE, affordable)
        self._weights, self._defensive, self._left = weights, defensive, math.ceil(size / (1 - defensive))
        self._least_defensive = min(self._least_defensive, float(defensive))

    @property
    def batch_size(self) -> int:
        return min(self._left, self._arms.batch_size(self._weights, self._defensive))

    def draw(self, count: int, job: Job) -> Hits:
        return self._arms.hits(self._weights, self._defensive, self._is_open, count, job)

    def add(self, batch: Hits) -> None:
        self._sums.add(batch)
        self.count, self._left = self.count + batch.count, self._left - batch.count
        if self._left <= 0:
            self._conclude()
            self._rounds += 1
            if self._is_open.any():
                self._plan(self._samples_lacking() / self._arms.variances(self._weights))

    def _conclude(self) -> None:
        self._sums.sort()
        sums, least_share, alike = self._sums, self._least_defensive * self._arms.share_of_truth, {}
        for arm in np.flatnonzero(self._is_open).tolist():
            check_cancelled()
            event, (precision, certain) = self._events[arm]
            key = sums.totals[arm], sums.squares[arm], self._arms.log_guesses[arm], precision, certain.low, certain.high
            if key not in alike:  # many flows fail in just the same samples
                column = new_column(precision, certain, least_share)
                column.restore(sums.state(arm))
                alike[key] = concluded(column, certain, self._clips)
            facts = alike[key].diagnostics | {"mixture_weight": float(self._weights[arm])}
            self._latest[event], self._is_open[arm] = replace(alike[key], diagnostics=facts), not alike[key].converged

    def _samples_lacking(self) -> Array:
        sums, lacking = self._sums, np.zeros(len(self._events))
        for arm in np.flatnonzero(self._is_open).tolist():
            event, (precision, _) = self._events[arm]
            hits = sums.totals[arm] ** 2 / sums.squares[arm] if sums.squares[arm] else 1.0
            growth = _hits_needed(precision, self._latest[event].value) / hits - 1
            lacking[arm] = self.count * min(max(growth, _LEAST_GROWTH), _MOST_GROWTH)
        return lacking

    def is_done(self) -> bool:
        return not (self._is_open.any() or self._are_waiting)

    def is_stuck(self) -> bool:
        return self._rounds >= self._patience or not self._is_open.any()

    def estimates(self) -> dict[int, Estimate]:
        return self._latest


def _hits_needed(precision: Precision, guess: float) -> float:
    """Effective ones, for an event of about this probability."""
    goal, hits = precision.rel_error, float(FEWEST_EFFECTIVE)
    if precision.threshold is not None:
        gap = abs(math.log(max(guess, 1e-300) / max(precision.threshold, 1e-300)))
        goal = max(0.8 * gap, TIE * goal)
    for _ in range(2):  # the width depends a little on the hits
        hits = max((precision.normal_half_width(1.0, hits, 10**9) / goal) ** 2, 1.2 * FEWEST_EFFECTIVE)
    return hits

"""Mixture importance sampling: every sample serves every event, and the learning too.

Its cost is about that of the hardest events, not of all. It is only as good as each event's own proposal.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bluemoon.methods.mixture.history import History
from bluemoon.methods.mixture.learner import TIE, Learner
from bluemoon.protocols import Arms, Array, Job, Samples
from bluemoon.stats.binomial import fixed_count_interval
from bluemoon.stats.estimate import Aim, Estimate
from bluemoon.stats.weighted import Background, WeightedMean

_GROWTH = 0.15  # of a batch, over all samples before it
_LARGEST_PULL = 1 << 13
_MOST_ROUNDS_LEARNED = 1 << 21


class Mixture:
    """With `batch`, the mixture is revised after every so many samples; 1 is the published form."""

    def __init__(
        self,
        arms: Arms,
        aims: Sequence[Aim],
        log_floors: Array,
        objective: str | None,
        job: Job,
        batch: int | None = None,
    ) -> None:
        self._arms = arms
        self._job = job
        self._batch = batch
        self.history = History(arms.count, job.rng)
        thresholds = np.array([np.nan if aim.threshold is None else aim.threshold for aim in aims])
        self.learner = Learner(objective, thresholds, aims[0].rel_error, self.history)
        self.count = 0
        self._hits = np.zeros(arms.count, int)
        self._tallies = [WeightedMean(aim, self._background(n, aim, log_floors[n])) for n, aim in enumerate(aims)]

    def _background(self, event: int, aim: Aim, log_floor: float) -> Background:
        def ceiling() -> float:
            """Every batch meets the event at least as often as its share of the true distribution would."""
            share = fixed_count_interval(0, int(self._hits[event]), self.count, aim.alpha)[1]
            return min(share / self._arms.least_share_of_truth, 1.0)

        reach = aim.rel_error * (0.25 if aim.threshold is None else TIE / 2)
        return Background(
            ceiling=ceiling, least_reach=reach, log_floor=log_floor, floor_source="summing the likeliest cases"
        )

    def advance(self) -> None:
        """Draws a batch, adds it to every estimate, and revises the mixture."""
        size = self._batch or max(int(_GROWTH * self.count), 4 * self._arms.count, 256)
        weights = self.learner.weights
        for first in range(0, size, _LARGEST_PULL):
            pulls = self._arms.pull(weights, min(_LARGEST_PULL, size - first), self._job)
            log_weights = -np.log(pulls.ratios @ weights)
            for tally, met in zip(self._tallies, pulls.events.T, strict=True):
                logs = log_weights[met].repeat(pulls.repeats[met])
                tally.add(Samples.from_logs(pulls.count, np.arange(len(logs)), logs, np.full(len(logs), -np.inf)))
            self._hits += pulls.repeats @ pulls.events
            self.count += pulls.count
            if self.count <= _MOST_ROUNDS_LEARNED:
                self.history.add(pulls, weights)
        if self.count <= _MOST_ROUNDS_LEARNED:
            self.learner.advance(size)

    def estimate(self, event: int) -> Estimate:
        tally = self._tallies[event]
        found, aim = tally.estimate(), tally.aim
        tie = aim.threshold is not None and found.high - found.low <= 2 * TIE * aim.rel_error * found.value
        decided = not found.observed and aim.threshold is not None and found.high < aim.threshold
        share = {"mixture_weight": float(self.learner.weights[event])}
        return replace(found, converged=found.converged or tie or decided, diagnostics=found.diagnostics | share)

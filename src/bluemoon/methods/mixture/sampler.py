"""Samples of a mixture whose weights are revised in rounds, with a column of sums for each event."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.methods.mixture.columns import concluded, new_column
from bluemoon.methods.mixture.history import History
from bluemoon.methods.mixture.learner import WeightLearner
from bluemoon.protocols import Arms, Job, Pulls, Samples
from bluemoon.stats.estimate import Estimate, Precision
from bluemoon.stats.tally import Tally

_GROWTH = 0.15  # of a round, over all samples before it, and so the most by which a run overshoots
_LARGEST_BATCH = 1 << 13  # with 1,000 events, its table of ratios takes 64 MB
_MOST_SAMPLES_LEARNED = 1 << 21  # 26 times the samples after which benchmarks/mixture.py finds weights near the optimum


class MixtureSampler(Tally[Pulls]):
    """It is its own tally, since the samples that it has merged steer the ones that it draws.

    `events` has the precision asked of each event, and what is certain of it. If `clips`, even a converged interval is
    cut to that. With `batch`, a round has so many samples; Liu, Xie and Lui use 1.
    """

    def __init__(
        self,
        arms: Arms,
        events: Mapping[int, tuple[Precision, Estimate]],
        objective: str | None,
        job: Job,
        batch: int | None = None,
        clips: bool = False,
    ) -> None:
        self._arms, self.events, self._batch, self._clips = arms, events, batch, clips
        self.facts: Callable[[int], dict[str, Any]] = lambda event: {}
        self.history = History(arms.count, job.rng)
        self._columns = [new_column(*each, arms.least_share_of_truth) for each in events.values()]
        thresholds = np.array([column.precision.threshold for column in self._columns], float)
        self.learner = WeightLearner(objective, thresholds, self._columns[0].precision.rel_error, self.history)
        self._latest: dict[int, Estimate] = {}
        self._in_round = self._looked_at = 0  # `count` has the samples of whole rounds only

    @property
    def _round_size(self) -> int:
        return self._batch or max(int(_GROWTH * self.count), 4 * self._arms.count, 256)

    @property
    def batch_size(self) -> int:
        return min(_LARGEST_BATCH, self._round_size - self._in_round)

    def draw(self, count: int, job: Job) -> Pulls:
        return self._arms.pull(self.learner.weights, count, job)

    def add(self, pulls: Pulls) -> None:
        log_weights = -np.log(pulls.ratios @ self.learner.weights)
        for column, met in zip(self._columns, pulls.events.T, strict=True):
            logs = log_weights[met].repeat(pulls.repeats[met])
            column.add(Samples.from_logs(pulls.count, np.arange(len(logs)), logs, np.full(len(logs), -np.inf)))
        self._in_round += pulls.count
        if learns := self.count + self._in_round <= _MOST_SAMPLES_LEARNED:
            self.history.add(pulls, self.learner.weights)
        if self._in_round >= self._round_size:
            if learns:
                self.learner.advance(self._in_round)
            self.count, self._in_round = self.count + self._in_round, 0
            if self.count >= 1.02 * self._looked_at:  # tiny rounds would spend their time on intervals
                self._looked_at = self.count
                self._latest = {event: self._estimate(arm, event) for arm, event in enumerate(self.events)}

    def is_done(self) -> bool:
        return bool(self._latest) and all(found.converged for found in self._latest.values())

    def estimates(self) -> dict[int, Estimate]:
        return {n: replace(each, diagnostics=each.diagnostics | self.facts(n)) for n, each in self._latest.items()}

    def _estimate(self, arm: int, event: int) -> Estimate:
        found = concluded(self._columns[arm], self.events[event][1], self._clips)
        return replace(found, diagnostics=found.diagnostics | {"mixture_weight": float(self.learner.weights[arm])})

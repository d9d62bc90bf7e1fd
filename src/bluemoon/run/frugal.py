"""One question about a costly function: batches are small, and none is drawn ahead."""

from __future__ import annotations

import itertools
import math
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from bluemoon.errors import UnsupportedError
from bluemoon.methods.cross_entropy import CrossEntropy, Tuned
from bluemoon.methods.monte_carlo import MonteCarlo
from bluemoon.methods.normal.family import NormalMixtures, Remembering, Weighted
from bluemoon.methods.normal.scouting import scout
from bluemoon.methods.normal.subset import Descent, SubsetSampler, descend
from bluemoon.protocols import Array, Job, NormalFunction, Sampler, Samples
from bluemoon.stats.binomial import Counts, FixedHits, hits_for
from bluemoon.stats.convergence import convergence_facts, note_convergence
from bluemoon.stats.estimate import Aim, Estimate, Tally
from bluemoon.stats.mean import Mean
from bluemoon.stats.weighted import Background, WeightedMean

_PLAIN_DRAWS = 400
_COMMON, _CHEAP = 0.2, 4000  # a probability, and a number of calls
_FULL_EFFORT_CALLS = 12_000
_TUNING = 20.0  # nominal seconds
_PATIENCE = 40  # times the hits that plain samples would need
_HEAVY, _MOST_UNCOVERED = 300.0, 0.04
_LARGEST_BATCH = 1 << 14


class Costly(NormalFunction, Protocol):
    @property
    def is_probability(self) -> bool: ...

    @property
    def calls_left(self) -> float: ...


class FrugalEstimation:
    def __init__(self, function: Costly, method: str, aim: Aim, job: Job) -> None:
        self._costly = function
        self._function = Remembering(function)
        self._method = method
        self._aim = aim
        self._job = job
        self._effort = min(max(function.calls_left / _FULL_EFFORT_CALLS, 0.25), 1.0)
        self._seen = Counts(aim)
        self._descent: Descent | None = None
        self._learner: CrossEntropy | None = None
        self._is_complete = True
        self._convergence: dict[Tally, list[list[float]]] = {}
        self._runs: list[tuple[str, Tally, dict[str, Any], str | None]] = []

    def known(self) -> tuple[str, Estimate]:
        found = []
        for method, tally, facts, doubt in self._runs[::-1]:
            estimate = tally.estimate(doubt) if isinstance(tally, WeightedMean) else tally.estimate()
            estimate = replace(estimate, converged=estimate.converged and doubt is None)
            history = convergence_facts(self._convergence.get(tally, []), tally.count, estimate)
            found.append((method, replace(estimate, diagnostics=estimate.diagnostics | facts | history)))
        found.append(("monte-carlo", (self._seen if self._costly.is_probability else Mean(self._aim)).estimate()))
        return min(
            found, key=lambda each: (not each[1].converged, not each[1].observed, each[1].high > 3 * each[1].low)
        )

    def proposal(self) -> Weighted | None:
        """A way to sample the event that is good enough for a rough figure. None if it cannot be found."""
        if not self._scout(*self._draw_plain()) or self._learner is None or self._learner.tune(_TUNING / 10) is None:
            return None
        return Weighted(self._function, self._learner.parameters)

    def run(self) -> None:
        plain = self._draw_plain()
        is_common = self._seen.hits / self._seen.count > min(_COMMON, hits_for(self._aim) / _CHEAP)
        if self._method == "monte-carlo" or (self._method == "auto" and is_common):
            tally: Tally = (
                FixedHits(self._aim, self._seen.cautious_minimum()) if self._costly.is_probability else Mean(self._aim)
            )
            self._sample("monte-carlo", MonteCarlo(Weighted(self._function, None), 1.0), tally, {}, math.inf)
            return
        if not self._scout(*plain):
            return
        descent, background = self._descent, Background(ceiling=self._seen.ceiling)
        if descent is not None:
            background = replace(background, log_floor=descent.log_floor, floor_source="subset simulation")
        fallback = descent if self._costly.is_probability and self._method != "cross-entropy" else None
        if self._method == "subset" and fallback is None:
            raise UnsupportedError("subset simulation is not supported for a function without a slope. Use auto.")
        for attempt in itertools.count():
            assert self._learner is not None
            if (tuned := self._learner.tune(_TUNING * self._effort**2 * 4**attempt)) is None:
                break
            tally = self._weighted_tally(tuned, background)
            doubt = "it was drawn only as a cross-check" if self._method == "subset" else self._doubt(tuned)
            patience = self._aim.hits_needed * (0.5 if doubt else _PATIENCE * 4**attempt)
            if self._sample("cross-entropy", tuned.sampler, tally, tuned.facts, patience, doubt):
                return
            if isinstance(tally, WeightedMean) and (floor := tally.log_floor) > background.log_floor:
                background = replace(background, log_floor=floor, floor_source="a run of cross-entropy")
            # Subset simulation is no way out if it has missed what cross-entropy found.
            is_way_out = fallback is not None and background.log_floor < fallback.log_estimate + 1
            if self._method == "subset" or (attempt > 1 and is_way_out):
                break
        if fallback is not None:
            sampler, facts = SubsetSampler(self._function, fallback), {"levels": len(fallback.levels)}
            self._sample("subset", sampler, WeightedMean(self._aim, background), facts, math.inf)

    def _draw_plain(self) -> tuple[Array, Array]:
        count = int(min(_PLAIN_DRAWS * self._effort, max(self._costly.calls_left - 4, 1)))
        points = self._job.rng.standard_normal((count, self._function.size))
        margins = self._function(points, self._job)[0]
        at = np.flatnonzero(margins <= 0)
        self._seen.add(Samples(count, at, np.ones(len(at)), np.zeros(len(at))))
        return points, margins

    def _scout(self, points: Array, margins: Array) -> bool:
        self._descent = descent = descend(self._function, points, margins, self._job)
        if descent is not None and self._costly.is_probability:
            pilot = WeightedMean(self._aim, Background(ceiling=self._seen.ceiling))
            pilot.add(Samples(1, np.zeros(1, int), np.ones(1), np.zeros(1), descent.log_estimate))
            self._runs.append(("subset", pilot, {}, "it comes from the pilot run alone"))
        if (findings := scout(self._function, descent, self._effort, self._job)) is None:
            return False
        self._is_complete = findings.is_complete
        self._learner = CrossEntropy(NormalMixtures(self._function, findings), self._aim, self._job, "equal")
        return True

    def _weighted_tally(self, tuned: Tuned, background: Background) -> Tally:
        if not self._costly.is_probability:
            return Mean(self._aim)
        pooled: dict[str, Any] = {"log_masses": tuned.log_masses, "log_weights": tuned.log_weights}
        return WeightedMean(self._aim, replace(background, least_reach=self._aim.rel_error / 2, **pooled))

    def _doubt(self, tuned: Tuned) -> str | None:
        """The cross-check: what subset simulation met must not be all but out of the proposal's reach."""
        if not self._is_complete:
            return "the event has more separate regions than were found"
        if self._descent is None or self._learner is None:
            return None
        log_estimate = float(np.logaddexp.reduce(tuned.log_masses))
        heavy = self._learner.parameters.log_weights(self._descent.points) > log_estimate + math.log(_HEAVY)
        uncovered = heavy.mean() * math.exp(min(self._descent.log_estimate - log_estimate, 1))
        return "subset simulation met regions that the proposal misses" if uncovered > _MOST_UNCOVERED else None

    def _sample(
        self,
        method: str,
        sampler: Sampler,
        tally: Tally,
        facts: dict[str, Any],
        patience: float,
        doubt: str | None = None,
    ) -> bool:
        self._runs.append((method, tally, facts, doubt))
        while tally.count < patience:
            size = min(max(sampler.batch_size, tally.count // 25), _LARGEST_BATCH, max(self._costly.calls_left, 1))
            tally.add(sampler.draw(int(size), self._job))
            note_convergence(self._convergence.setdefault(tally, []), tally)
            if doubt is None and tally.is_done():
                return True
        return False

"""Bounds from a search, and from fresh samples at the optima that it found."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from bluemoon.methods.bounds.search import LOWER, UPPER, Optimum, Search
from bluemoon.methods.bounds.space import Space
from bluemoon.methods.bounds.surface import Surface
from bluemoon.options import Options
from bluemoon.protocols import Job, Point, Ranged, Switch
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.stats.estimate import Aim

_SEARCH_SHARE = 0.6  # of the time limit
_INNER = "A search gives an inner approximation: a narrow peak that it never met would put the true bound further out."
_UNVERIFIED = "{} of the points considered were too far from every sample to be judged."
_UNFINISHED = "The search was stopped early, so the bound may lie anywhere beyond this value."


class Bounding:
    """Half of the asked error is left for finding the optimum, and half for the estimate there."""

    def __init__(self, options: Options) -> None:
        self.aim = Aim(options.rel_error, options.confidence)
        self._options = options
        self._control = Control(_SEARCH_SHARE * options.time_limit)
        self.job: Job = job_for(options.seed, (0, 1), self._control.switch())
        self._deadline = time.monotonic() + options.time_limit
        self._is_finished = self._is_interrupted = False
        self._seconds = 0.0
        self._estimates = 0

    def search(self, work: Callable[[], None]) -> None:
        def finish() -> None:
            work()
            self._is_finished = True

        started = time.perf_counter()
        self._control.supervise(finish)
        self._seconds, self._is_interrupted = time.perf_counter() - started, self._control.interrupted
        self.job.switch = Switch()  # so that the surface can still be read

    def optima(self, ranged: Ranged, space: Space, start: Sequence[Point] = ()) -> dict[int, Optimum]:
        search = Search(Surface(ranged, self.job), space, space.candidates(), self.aim)
        self.search(lambda: search.run(list(dict.fromkeys([*start, *space.first_points()]))))
        return {side: search.optimum(side) for side in (LOWER, UPPER)}

    def fresh_options(self, estimates_left: int) -> Options:
        """Each estimate has a seed of its own, since the samples that chose a point flatter it."""
        self._estimates += 1
        options, left = self._options, 0 if self._is_interrupted else self._deadline - time.monotonic()
        seed = job_for(options.seed, (0, 2, self._estimates), Switch()).key()
        return replace(options, seed=seed, rel_error=options.rel_error / 2, time_limit=max(left / estimates_left, 0.2))

    def bound(
        self, result: Result, optimum: Optimum, side: int, at: dict[str, Any], limits: tuple[float, float]
    ) -> Any:
        """The estimate at an optimum, with its outer end moved out by what the search left open."""
        assert result.interval is not None and result.estimate is not None
        self._is_interrupted |= INTERRUPTED in result.warnings
        gap, (low, high) = optimum.gap if self._is_finished else math.inf, result.interval
        low, high = (max(low - gap, limits[0]), high) if side == LOWER else (low, min(high + gap, limits[1]))
        is_met = low == high or self.aim.is_met(result.estimate, low, high) or result.verdict is not None
        notes = [_INNER if self._is_finished else _UNFINISHED]
        notes += [_UNVERIFIED.format(optimum.unverified)] * (optimum.unverified > 0)
        notes += [INTERRUPTED] * (self._is_interrupted and INTERRUPTED not in result.warnings)
        return replace(
            result,
            at=at,
            interval=(low, high),
            guarantee="asymptotic",
            status="out-of-time"
            if result.status == "converged" and not (is_met and self._is_finished)
            else result.status,
            seed=self._options.seed,
            runs=result.runs + self.job.runs // 2,
            steps=result.steps + self.job.steps // 2,
            seconds=result.seconds + self._seconds / 2,
            warnings=result.warnings + notes,
            diagnostics=result.diagnostics | optimum.facts,
        )

"""A second opinion on a run whose method can miss a way to fail and still look healthy."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

from bluemoon.methods.base import Estimator, Method
from bluemoon.methods.monte_carlo import MonteCarlo, SingleRuns
from bluemoon.methods.problem import SplittingProblem, TwistedProblem
from bluemoon.methods.splitting.fixed_effort import FixedEffort
from bluemoon.protocols import KnownAnswer, StoppedError, phase
from bluemoon.run.driver import Limit, Run, Stop, ahead, drive
from bluemoon.run.resuming import Progress
from bluemoon.stats.health import FEWEST_EFFECTIVE
from bluemoon.stats.tally import Floor
from bluemoon.stats.weighted import WeightedMean

# In work units. A check may cost what the run did, and this much however little that was: a robust method needs it to
# learn at all. The second is for a problem with several ways to fail, where a run is likeliest to have missed one.
_LEAST, _LEAST_IF_SEVERAL = 0.8, 2.2
_FEWEST_HITS, _HITS_TO_NEEDED = 1000, 2.5  # effective, in the check: its upper end then fits within the asked error
_GOING_ON = 3.0  # times the work of a run, for which it may go on to make room for that end
_ERRORS = 2.0  # with the run's own half-width on top, a right estimate is refused about once in a thousand times
_NEAR = math.log(0.5)  # a floor that is lower than this, beside the estimate, confirms nothing
_TRIES = 3  # each may cost what all before it did, together with the run and its tuning
_UNCONFIRMED = "no second method has confirmed it, and {} can miss a way to fail and still look precise"
_ALONE = "No second method has confirmed this estimate. The model shows only one way to fail, which {} has followed."
_HIGHER = "A run of {0} gave more, so the interval was widened to hold that too. Use --method {0}, or auto."
_BORROWED = "The upper end comes from {}, since {} can miss a way to fail and still look precise."


class _Opinion(NamedTuple):
    """A short run of the robust method, or of what stands in for it."""

    estimator: Estimator[Any]
    tally: WeightedMean

    @property
    def hits(self) -> float:
        return self.tally.health().effective_sample_size


class CrossCheck:
    """For one run of a fragile method. What that has missed can only make it too low, so its lower end stands."""

    def __init__(self, run: Run[Any], robust: Method[Any], has_one_way: bool, streams: Iterator[int]) -> None:
        assert isinstance(run.tally, WeightedMean)
        self._run, self._tally = run, run.tally
        self._robust = robust
        self._has_one_way = has_one_way
        self._streams = streams
        self._unconfirmed = _UNCONFIRMED.format(run.estimator.method)
        self._high, self._source = math.inf, ""  # the upper end that something else has given so far

    @contextmanager
    def pending(self) -> Iterator[None]:
        """A run that is stopped meanwhile reports no upper end that rests on its own word alone."""
        try:
            yield
        except StoppedError:
            tally = self._tally
            if self._high == math.inf and not self._has_one_way:
                tally.doubt = tally.doubt or self._unconfirmed
            elif tally.estimate().high < self._high < math.inf:
                tally.least_high = self._high
                self._warn(_BORROWED.format(self._source, self._run.estimator.method))
            elif self._high == math.inf and tally.is_done():
                self._warn(_ALONE.format(self._run.estimator.method))
            raise

    def look_ahead(self, limit: Limit) -> None:
        """Begins a run that has far to go, and finds an upper end in case it is stopped before it converges."""
        if self._has_one_way or self._tally.precision.hits_needed < 2 * _FEWEST_HITS:
            return
        with phase("sampling"):
            stop = self._drive(self._run, replace(limit, effective_hits=_FEWEST_HITS))
        if stop is not Stop.LIMIT_REACHED or self._tally.estimate().effective_hits < _FEWEST_HITS:
            return
        try:
            self._robust.problem.glance(self._robust.job)
        except KnownAnswer as known:
            self._high, self._source = known.interval[1], "the state graph"
            return
        # Tuning does not count here. For a tight error it is long, and the robust method would use all that it got.
        with phase("cross-checking"):
            self._opinion(next(self._streams), _FEWEST_HITS, max(self._run.progress.work, _LEAST_IF_SEVERAL))

    @phase("cross-checking")
    def refutes(self) -> bool:
        """Of a run that has converged. It raises the run's floor, by the state graph or by the robust method."""
        try:
            self._robust.problem.solve(self._robust.job)
            self._compare(next(self._streams))
        except KnownAnswer as known:
            if known.interval[0] > 0:
                self._tally.floor = max(self._tally.floor, Floor(math.log(known.interval[0]), known.reason))
        return not self._tally.is_done()

    def _compare(self, stream: int) -> None:
        """Only where the problem shows no second way to lose does a run stand unconfirmed, with a warning."""
        tally = self._tally
        hits = max(_FEWEST_HITS, _HITS_TO_NEEDED * tally.precision.hits_needed)
        second = None
        for _ in range(1 if self._has_one_way else _TRIES):
            second = self._opinion(stream, hits, self._allowed())
            if second and (self._confirms(second) or not tally.is_done()):
                return
        if second and self._disagrees(second):
            tally.least_high = second.tally.estimate().high
            self._warn(_HIGHER.format(second.estimator.method))
        elif self._has_one_way:
            self._warn(_ALONE.format(self._run.estimator.method))
        else:
            tally.doubt = self._unconfirmed

    def _allowed(self) -> float:
        problem, job = self._robust.problem, self._robust.job
        has_several = isinstance(problem, SplittingProblem) and problem.has_several_ways(job)
        return max(job.work + self._run.progress.work, _LEAST_IF_SEVERAL if has_several else _LEAST)

    def _opinion(self, stream: int, hits: float, allowed: float) -> _Opinion | None:
        """It goes on for longer if it gives more than the run. Its upper end is noted if it is sharp enough to tell."""
        robust = self._robust
        if robust.problem.is_huge and robust.first_round() > 1:
            return None
        estimator = robust.tune(allowed / robust.budget_share)
        if not (estimator := estimator or _stand_in(robust, hits / self._tally.estimate().high, allowed)):
            return None
        check = Run(estimator, is_pilot=True)
        check.progress = Progress(stream)
        assert isinstance(check.tally, WeightedMean)
        self._drive(check, Limit(allowed, effective_hits=hits, undecided=False))
        if self._disagrees(second := _Opinion(estimator, check.tally)):
            self._drive(check, Limit((1 + _GOING_ON) * allowed, effective_hits=(1 + _GOING_ON) * hits, undecided=False))
        robust.job.runs += check.progress.runs
        robust.job.steps += check.progress.steps
        if second.hits >= FEWEST_EFFECTIVE and self._is_near(second):
            self._high, self._source = second.tally.estimate().high, f"a short run of {estimator.method}"
        return second

    def _confirms(self, second: _Opinion) -> bool:
        floor = Floor(self._log_floor(second), f"a run of {second.estimator.method}")
        self._tally.floor = max(self._tally.floor, second.estimator.floor, floor)
        is_near = self._is_near(second)
        return second.hits >= FEWEST_EFFECTIVE and self._reaches(second.tally.estimate().high) and is_near

    def _log_floor(self, second: _Opinion) -> float:
        error = max(second.tally.relative_error, self._tally.relative_error / 2)
        return second.tally.log_mean - _ERRORS * error - 6 / max(second.hits, 1)

    def _is_near(self, second: _Opinion) -> bool:
        return self._log_floor(second) > self._tally.log_mean + _NEAR

    def _disagrees(self, second: _Opinion) -> bool:
        return second.hits >= FEWEST_EFFECTIVE and second.tally.estimate().value > self._tally.estimate().high

    def _reaches(self, high: float) -> bool:
        """Extends the run's interval to the check's upper end, if it then still has the asked precision."""
        tally = self._tally
        if not tally.is_done():
            return False
        if high <= tally.estimate().high:
            return True
        tally.least_high = high
        if not tally.is_done():
            self._drive(self._run, Limit((1 + _GOING_ON) * self._run.progress.work, undecided=False))
        if tally.is_done():
            return True
        tally.least_high = 0.0
        return False

    def _warn(self, warning: str) -> None:
        estimator = self._run.estimator
        self._run.estimator = replace(estimator, warnings=(*estimator.warnings, warning))

    def _drive(self, run: Run[Any], limit: Limit) -> Stop:
        return drive(run, ahead(run, self._robust.context.options, self._robust.job.token.child()), limit)


def _stand_in(robust: Method[Any], samples: float, allowed: float) -> Estimator[Any] | None:
    """Plain paths if so many `samples` can be afforded, or else splitting if the robust method does not suit."""
    problem = robust.problem
    context = robust.context
    if not (isinstance(problem, SplittingProblem) and isinstance(problem, TwistedProblem) and problem.is_probability):
        return None
    if samples * context.work_per_sample < allowed:
        plain = robust.weighted(SingleRuns(problem.plain(robust.job), context.work_per_sample))
        return replace(plain, method=MonteCarlo.name)
    splitting = FixedEffort(problem, context)
    return None if problem.suits_twisting() or splitting.is_fragile() else splitting.tune(allowed / 2)

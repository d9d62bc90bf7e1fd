"""The mean of weighted samples, with a normal interval that is given only when the samples look healthy."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from bluemoon.protocols import Samples
from bluemoon.stats.binomial import fixed_count_interval
from bluemoon.stats.estimate import Aim, Estimate, undecided_warning
from bluemoon.stats.health import KEPT_LARGEST, Health, tail_index
from bluemoon.stats.moments import Moments

_LOG_SMALLEST = math.log(sys.float_info.min) + 1
# Of alpha. The rest pays for stopping when the interval looks narrow, and for skew.
_NORMAL_SHARE = 0.75


class WeightedMean:
    """Estimates a probability. `ceiling` gives a valid upper bound from elsewhere.

    If `dominates`, a sample is positive at least as often as the event happens, which gives another such bound.
    """

    def __init__(self, aim: Aim, ceiling: Callable[[], float], dominates: bool = False) -> None:
        self.aim = aim
        self.count = 0
        self._ceiling = ceiling
        self._dominates = dominates
        self._positive = 0
        self._log_unit = -math.inf
        self._decided, self._possible = Moments(), Moments()
        self._largest = np.zeros(0)

    def add(self, samples: Samples) -> None:
        factor = 1.0
        if len(samples.at):
            if samples.log_unit > self._log_unit:
                shrink, self._log_unit = math.exp(self._log_unit - samples.log_unit), samples.log_unit
                self._decided.rescale(shrink)
                self._possible.rescale(shrink)
                self._largest *= shrink
            factor = math.exp(samples.log_unit - self._log_unit)
        values = samples.values * factor
        self._decided.add(values, samples.count)
        self._possible.add(values + samples.cut * factor, samples.count)
        merged = np.concatenate([self._largest, values])
        if len(merged) > KEPT_LARGEST:
            merged = np.partition(merged, -KEPT_LARGEST)[-KEPT_LARGEST:]
        self._largest = np.sort(merged[merged > 1e-300])[::-1]
        self._positive += len(samples.at)
        self.count += samples.count

    @property
    def log_mean(self) -> float:
        return math.log(self._decided.mean) + self._log_unit if self._decided.mean > 0 else -math.inf

    @property
    def relative_error(self) -> float:
        """The standard error over the mean."""
        return self._decided.standard_error / self._decided.mean if self._decided.mean > 0 else math.inf

    def health(self) -> Health:
        size = self._decided.effective_size
        share = float(self._largest[0]) / (self._decided.mean * self.count) if len(self._largest) else 0.0
        return Health(size, share, tail_index(self._largest, size))

    def is_done(self) -> bool:
        return not self.health().complaints() and self.estimate().converged

    def is_blocked(self) -> bool:
        cut = self._possible.mean - self._decided.mean
        return self._possible.effective_size >= 4 and cut > 0.1 * self.aim.rel_error * self._decided.mean

    def estimate(self) -> Estimate:
        undecided = self._absolute(self._possible.mean - self._decided.mean)
        warnings = undecided_warning(undecided)
        if not len(self._largest):
            return Estimate(0.0, 0.0, self._valid_bound(), "finite-sample", False, False, undecided, warnings)
        health = self.health()
        value, low, high = (
            self._absolute(self._decided.mean),
            self._end(self._decided, -1),
            self._end(self._possible, 1),
        )
        if complaints := health.complaints():
            warnings += (
                f"The estimate cannot be trusted: {'; '.join(complaints)}. Taken at face value it would lie in "
                f"[{low:.3g}, {high:.3g}]; the interval given is what holds regardless.",
            )
            # Markov's inequality: an unbiased estimate is rarely many times too large.
            low, high = value * self.aim.alpha / 2, max(self._valid_bound(), value)
        if self.log_mean < _LOG_SMALLEST:
            digits = self.log_mean / math.log(10)
            warnings += (f"The estimate is about 1e{digits:.0f}, which is too small for a floating-point number.",)
            high = max(high, math.exp(_LOG_SMALLEST))
            return Estimate(0.0, 0.0, high, "asymptotic", not complaints, True, undecided, warnings, asdict(health))
        converged = not complaints and self.aim.is_met(value, low, high)
        return Estimate(value, low, high, "asymptotic", converged, True, undecided, warnings, asdict(health))

    def _absolute(self, relative: float) -> float:
        return math.exp(min(math.log(relative) + self._log_unit, 0.0)) if relative > 0 else 0.0

    def _end(self, moments: Moments, side: int) -> float:
        """Symmetric in the logarithm, since a mean of skewed samples errs low more often than high."""
        size, z = max(moments.effective_size, 1.0), Aim(0, 1 - _NORMAL_SHARE * self.aim.alpha).z
        if self.aim.threshold is None:
            z += (z**3 + z) / (4 * size)  # Student's t, to first order
        else:
            # A normal-mixture confidence sequence, since a verdict is looked for after every batch.
            z = math.sqrt((1 + 30 / size) * math.log((1 + size / 30) / self.aim.alpha**2))
        # Samples that all agree still leave room for an outcome that none of them met.
        reach = max(z * moments.standard_error / moments.mean, math.log(2 / self.aim.alpha) / self.count)
        return self._absolute(moments.mean * math.exp(side * min(reach, 50.0)))

    def _valid_bound(self) -> float:
        if not self._dominates:
            return self._ceiling()
        return min(self._ceiling(), fixed_count_interval(0, self._positive, self.count, self.aim.alpha / 2)[1])

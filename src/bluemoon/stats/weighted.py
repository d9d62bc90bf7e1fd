"""The mean of weighted samples, with a normal interval that is given only when the samples look healthy."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from bluemoon.protocols import Array, Samples
from bluemoon.stats.binomial import fixed_count_interval
from bluemoon.stats.estimate import Aim, Estimate, undecided_warning
from bluemoon.stats.health import Health, Largest
from bluemoon.stats.moments import Moments

_SHOWN = 12
_LOG_SMALLEST = math.log(sys.float_info.min) + 1


@dataclass(frozen=True, kw_only=True)
class Background:
    """What is known apart from the samples."""

    ceiling: Callable[[], float] = lambda: 1.0  # a valid upper bound
    # Whether a sample is positive at least as often as the event happens, which gives another such bound.
    dominates: bool = False
    least_reach: float = 0.0  # the relative half-width below which the samples' word is not taken
    log_floor: float = -math.inf
    floor_source: str = ""
    # Samples of the event from elsewhere: the probability that each stands for, and what it would weigh here.
    log_masses: Array = field(default_factory=lambda: np.zeros(0))
    log_weights: Array = field(default_factory=lambda: np.zeros(0))


class WeightedMean:
    """Estimates a probability."""

    kind = "weighted"

    def __init__(self, aim: Aim, background: Background) -> None:
        self.aim = aim
        self.count = 0
        self._background = background
        self._positive = 0
        self._log_unit = -math.inf
        self._decided, self._possible = Moments(), Moments()
        self._largest = Largest()

    def state(self) -> dict[str, Any]:
        moments = {"decided": asdict(self._decided), "possible": asdict(self._possible)}
        return moments | {
            "largest": self._largest.values.tolist(),
            "positive": self._positive,
            "log_unit": self._log_unit,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._decided, self._possible = Moments(**state["decided"]), Moments(**state["possible"])
        self._largest.values = np.array(state["largest"])
        self.count, self._positive, self._log_unit = self._decided.count, state["positive"], state["log_unit"]

    def add(self, samples: Samples) -> None:
        factor = 1.0
        if len(samples.at):
            if samples.log_unit > self._log_unit:
                shrink, self._log_unit = math.exp(self._log_unit - samples.log_unit), samples.log_unit
                self._decided.rescale(shrink)
                self._possible.rescale(shrink)
                self._largest.values *= shrink
            factor = math.exp(samples.log_unit - self._log_unit)
        values = samples.values * factor
        self._decided.add(values, samples.count)
        self._possible.add(values + samples.cut * factor, samples.count)
        self._largest.add(values)
        self._positive += len(samples.at)
        self.count += samples.count

    @property
    def log_mean(self) -> float:
        return math.log(self._decided.mean) + self._log_unit if self._decided.mean > 0 else -math.inf

    @property
    def relative_error(self) -> float:
        """The standard error over the mean."""
        return self._decided.standard_error / self._decided.mean if self._decided.mean > 0 else math.inf

    @property
    def log_floor(self) -> float:
        """Four standard errors below the estimate, and more the fewer its hits, down to what Markov allows."""
        size = max(self.health().effective_sample_size, 1.0)
        return self.log_mean - min(4 * self.relative_error + 6 / size, math.log(1000))

    def health(self) -> Health:
        return Health.of(self._decided, self._largest)

    def is_done(self) -> bool:
        return not self.health().complaints() and self.estimate().converged

    def is_blocked(self) -> bool:
        cut = self._possible.mean - self._decided.mean
        return self._possible.effective_size >= 4 and cut > 0.1 * self.aim.rel_error * self._decided.mean

    def estimate(self, doubt: str | None = None) -> Estimate:
        undecided = self._absolute(self._possible.mean - self._decided.mean)
        warnings = undecided_warning(undecided)
        if not len(self._largest.values):
            return Estimate(0.0, 0.0, self._valid_bound(), "finite-sample", False, False, undecided, warnings)
        health = self.health()
        value, low, high = (
            self._absolute(self._decided.mean),
            self._end(self._decided, -1),
            self._end(self._possible, 1),
        )
        complaints, diagnostics = health.complaints(), asdict(health) | self._variance_checks()
        diagnostics["largest_shares"] = (self._largest.values[:_SHOWN] / self._decided.mean / self.count).tolist()
        if (unseen := self._unseen(high - value)) > (high - value) / 2:
            warnings += (f"Tuning met ways to fail worth {unseen:.2g} that this run was too short to meet.",)
        high = min(high + unseen, 1.0)
        if math.log(max(high, 5e-324)) < self._background.log_floor:
            floor = math.exp(self._background.log_floor)
            complaints.append(f"{self._background.floor_source} puts the probability at {floor:.3g} or more")
        complaints += [doubt] if doubt else []
        if complaints:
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
            return Estimate(0.0, 0.0, high, "asymptotic", not complaints, True, undecided, warnings, diagnostics)
        converged = not complaints and self.aim.is_met(value, low, high)
        return Estimate(value, low, high, "asymptotic", converged, True, undecided, warnings, diagnostics)

    def _variance_checks(self) -> dict[str, float]:
        relative_deviation = self.relative_error * math.sqrt(self.count)
        checks = {"success_share": self._positive / self.count, "relative_deviation": relative_deviation}
        return {name: value for name, value in checks.items() if math.isfinite(value)}

    def _unseen(self, half_width: float) -> float:
        """The probability of the paths so heavy that a single one would have moved the estimate out of its interval."""
        heavy = self._background.log_weights > math.log(max(self.count * half_width, 5e-324))
        return float(np.exp(np.minimum(self._background.log_masses[heavy], 0)).sum())

    def _absolute(self, relative: float) -> float:
        return math.exp(min(math.log(relative) + self._log_unit, 0.0)) if relative > 0 else 0.0

    def _end(self, moments: Moments, side: int) -> float:
        """Symmetric in the logarithm, since a mean of skewed samples errs low more often than high."""
        reach = self.aim.normal_reach(moments.standard_error / moments.mean, moments.effective_size, self.count)
        return self._absolute(moments.mean * math.exp(side * max(reach, self._background.least_reach)))

    def _valid_bound(self) -> float:
        if not self._background.dominates:
            return self._background.ceiling()
        return min(
            self._background.ceiling(), fixed_count_interval(0, self._positive, self.count, self.aim.alpha / 2)[1]
        )

"""Mixtures with a component for each failure region, as a family for cross-entropy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from bluemoon.methods.subset import SubsetPilot
from bluemoon.problems.function.blends import Blend
from bluemoon.problems.function.remembering import Remembering
from bluemoon.problems.function.sampling import Weighted
from bluemoon.problems.function.start import Start
from bluemoon.protocols import Array, Draw, Job
from bluemoon.stats.gaussian_fits import MOST_REGIONS, fitted, regions
from bluemoon.stats.gaussians import Component, Gaussian, Gaussians
from bluemoon.stats.weights import effective_size

# Rules of thumb, all checked by the calls and the coverage in benchmarks/reliability.py.
_FEWEST_TO_REFIT, _FEWEST_TO_SPLIT_A_SIZE = 4, 12  # effective samples; the second for each input
# A point that weighs 300 times the estimate turns up about once in a run to the default precision. Regions of such
# points may hold 4% of the event, which is less than half of that precision.
_HEAVY, _MOST_UNCOVERED = 300.0, 0.04


class NormalMixtures:
    """It starts from the regions that the search found, and never gives one up."""

    default_start = "equal"

    def __init__(
        self, function: Remembering, start: Start, pilot: SubsetPilot | None, sampler: Callable[[Gaussians], Weighted]
    ) -> None:
        self._function, self._start, self._pilot, self._sampler = function, start, pilot, sampler
        self._found, self._fixed = start.mixture, start.fixed

    def nominal(self) -> Gaussians:
        return self._found

    def even(self) -> list[Gaussians]:
        return [self._found]

    def widened(self, parameters: Gaussians, degree: int) -> Gaussians:
        return replace(parameters, spread=parameters.spread * (1 + degree / np.sqrt(self._function.size)))

    def random(self, job: Job) -> Gaussians:
        spread, size = self._found.spread, self._function.size
        return Gaussians([Gaussian.beyond(spread * job.rng.standard_normal(size) / np.sqrt(size))], np.ones(1), spread)

    def draw(self, parameters: Gaussians, count: int, job: Job) -> Draw[Array]:
        points = parameters.draw(count, job.rng)
        margins = self._function(points, job)[0]
        return Draw(margins <= 0, -margins, parameters.log_weights(points), np.full(count, 1e-6), points)

    def statistics(self, draw: Draw[Array], members: Array, level: float, job: Job) -> Array:
        return draw.source[members]

    def log_ratios(self, statistics: Array, parameters: Gaussians, job: Job) -> Array:
        return parameters.log_weights(statistics)

    def fit(
        self, pool: Sequence[Array], weights: Sequence[Array], before: Gaussians, smoothing: str, job: Job
    ) -> Gaussians:
        """One step of expectation-maximisation."""
        points, shares = np.concatenate(pool), self._shares(pool, weights, before)
        directions = self._function.slopes([component.mean for component in before.components])
        components = list(before.components)
        for number, own in enumerate(shares):
            if own.sum() < 1e-6 or components[number] in self._fixed:
                continue
            if effective_size(own) >= _FEWEST_TO_REFIT + min(2 * self._function.size, 25):
                components[number] = _refitted(components[number], points, own, directions[number])
        masses, prior = shares.sum(axis=1) / shares.sum(), self._start.inertia * len(components)
        kept = prior / (prior + effective_size(shares.sum(axis=0)))
        return Gaussians(components, (1 - kept) * masses + kept * before.masses, before.spread)

    def refine(
        self, pool: Sequence[Array], weights: Sequence[Array], before: Gaussians, gain: float, job: Job
    ) -> Gaussians | None:
        """Splits the components whose points lie in several places."""
        points, shares = np.concatenate(pool), self._shares(pool, weights, before)
        components, masses = list(before.components), list(before.masses)
        for number, own in enumerate(shares):
            rows = np.flatnonzero(own > 1e-3 * own.max())
            is_known = own.sum() > gain and effective_size(own) >= _FEWEST_TO_SPLIT_A_SIZE * self._function.size
            if is_known and len(components) < MOST_REGIONS and components[number] not in self._fixed:
                parts = [rows[part] for part in regions(points[rows], own[rows], effective_size(own), 2)]
                for part in parts if len(parts) > 1 else ():
                    components.append(_refitted(components[number], points[part], own[part], None))
                    masses.append(own[part].sum())
                    masses[number] = 0.0
        if len(components) == len(before.components):
            return None
        return Gaussians(components, np.array(masses) / sum(masses), before.spread)

    def sampler(self, parameters: Gaussians, weights_only: bool) -> Weighted:
        return self._sampler(parameters)

    def describe(self, parameters: Gaussians) -> dict[str, int]:
        return {"regions": len(parameters.components)}

    def doubt(self, parameters: Gaussians, log_estimate: float) -> str | None:
        """The cross-check: what the search met must not be all but out of the proposal's reach."""
        if not self._start.is_complete:
            return "the event has more separate regions than were found"
        for region in self._start.witnesses:
            heavy = parameters.log_weights(region.points) > log_estimate + np.log(_HEAVY)
            if heavy.mean() > 0.5 and region.log_own_mass > log_estimate + np.log(_MOST_UNCOVERED):
                return "the search met a region that the proposal misses"
        if self._pilot is None:
            return None
        heavy = parameters.log_weights(self._pilot.points) > log_estimate + np.log(_HEAVY)
        uncovered = heavy.mean() * np.exp(min(self._pilot.log_estimate - log_estimate, 1))
        return "subset simulation met regions that the proposal misses" if uncovered > _MOST_UNCOVERED else None

    def _shares(self, pool: Sequence[Array], weights: Sequence[Array], mixture: Gaussians) -> Array:
        """By component and point."""
        parts = mixture.log_parts(np.concatenate(pool))
        return np.exp(parts - np.logaddexp.reduce(parts)) * np.concatenate(weights)


def _refitted(component: Component, points: Array, weights: Array, direction: Array | None) -> Component:
    fit = component.refitted if isinstance(component, Blend) else fitted
    return fit(points, weights / weights.sum(), effective_size(weights), direction)

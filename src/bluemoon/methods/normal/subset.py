"""Subset simulation: Markov chains carry the lowest tenth of the samples on to the next level.

It works in any dimension and for any shape of region, at many times the calls of a good proposal. It follows the
function's slope, so it can miss a region that the slope leads away from.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from bluemoon.protocols import Array, Job, NormalFunction, Samples

_CHAIN = 10  # steps, and so the factor between levels
_MOST_LEVELS = 300
_ACCEPTANCE = 0.35


def moved(
    function: NormalFunction, points: Array, margins: Array, level: float, step: Array | float, job: Job
) -> tuple[Array, Array, Array]:
    """One Crank-Nicolson step, which keeps the normal law below the level. Also says which points moved."""
    step = np.reshape(step, (-1, 1))
    tried = np.sqrt(1 - step**2) * points + step * job.rng.standard_normal(points.shape)
    found = function(tried, job)[0]
    accepted = found <= level
    return np.where(accepted[:, None], tried, points), np.where(accepted, found, margins), accepted


def adapted(step: Array | float, acceptance: Array | float, gain: float) -> Array:
    return np.minimum(step * np.exp(gain * (acceptance - _ACCEPTANCE)), 1.0)


@dataclass(frozen=True)
class Descent:
    """The pilot run. Its last points follow the law of the inputs given the event."""

    levels: list[float]
    steps: list[float]
    shares: list[float]  # by level, and then of the event
    points: Array
    seeds: int

    @property
    def log_estimate(self) -> float:
        return float(np.log(self.shares).sum())

    @property
    def log_floor(self) -> float:
        """Four standard errors down, with chains taken to quadruple the variance."""
        return self.log_estimate - 4 * math.sqrt(
            4 * sum((1 - share) / share for share in self.shares) / len(self.points)
        )


def descend(function: NormalFunction, points: Array, margins: Array, job: Job) -> Descent | None:
    """From plain samples down to the event. None if the function gives no way there."""
    count, step, levels, steps, shares = len(points), 0.7, list[float](), list[float](), list[float]()
    while len(levels) < _MOST_LEVELS:
        level, lower = max(float(np.sort(margins)[count // _CHAIN - 1]), 0.0), margins[margins < margins.max()]
        if level > 0 and level == margins.max():  # a plateau holds most points
            if not len(lower):
                return None
            level = max(float(lower.max()), 0.0)
        if len(levels) >= 6 and (levels[-4] - level) * (_MOST_LEVELS - len(levels)) < level:
            return None
        below = margins <= level
        seeds = job.rng.permutation(np.flatnonzero(below))
        chains = [(points[seeds], margins[seeds])]
        for _ in range(-(-count // len(seeds)) - 1):
            *state, accepted = moved(function, *chains[-1], level, step, job)
            step = float(adapted(step, accepted.mean(), 0.6))
            chains.append((state[0], state[1]))
        points, margins = (np.concatenate(parts)[:count] for parts in zip(*chains, strict=True))
        levels, steps, shares = [*levels, level], [*steps, step], [*shares, float(below.mean())]
        if level == 0:
            return Descent(levels, steps, shares, points, len(seeds))
    return None


@dataclass(frozen=True)
class SubsetSampler:
    """With levels and steps frozen, each root's descendants are an independent, unbiased sample."""

    function: NormalFunction
    descent: Descent
    batch_size: int = 500

    def draw(self, count: int, job: Job) -> Samples:
        function, descent, log_unit = self.function, self.descent, 0.0
        points, roots = job.rng.standard_normal((count, function.size)), np.arange(count)
        margins = function(points, job)[0]
        for level, step, share in zip(descent.levels[:-1], descent.steps, descent.shares, strict=False):
            below, length = margins <= level, max(round(1 / share), 2)
            chains = [(points[below], margins[below])]
            for _ in range(length - 1):
                chains.append(moved(function, *chains[-1], level, step, job)[:2])
            points, margins = (np.concatenate(parts) for parts in zip(*chains, strict=True))
            roots, log_unit = np.tile(roots[below], length), log_unit - math.log(length)
        at, hits = np.unique(roots[margins <= 0], return_counts=True)
        return Samples(count, at, hits.astype(float), np.zeros(len(at)), log_unit)

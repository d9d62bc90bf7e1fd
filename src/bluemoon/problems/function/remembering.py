"""The latest values of a function, from which slopes can be had without another call."""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

import numpy as np

from bluemoon.protocols import Array, Job, NormalFunction
from bluemoon.stats.gaussian_fits import FEW_INPUTS, slope

_REMEMBERED_A_SIZE = 12  # points for each input: enough for the slopes in about ten regions


class Remembering:
    def __init__(self, function: NormalFunction) -> None:
        self._function = function
        self.size = function.size
        self._latest: deque[tuple[Array, float]] = deque(maxlen=_REMEMBERED_A_SIZE * function.size + 500)

    def __call__(self, points: Array, job: Job) -> tuple[Array, Array]:
        margins, payoffs = self._function(points, job)
        self._latest.extend(zip(points, margins, strict=True))
        return margins, payoffs

    def latest(self) -> tuple[Array, Array]:
        """Points and their margins."""
        points, margins = map(np.array, zip(*self._latest, strict=True))
        return points, margins

    def slopes(self, centres: Sequence[Array]) -> list[Array | None]:
        """For each mean, from the points that are nearer to it than to the other means and the origin."""
        if self.size <= FEW_INPUTS or not 0 < len(centres) <= _REMEMBERED_A_SIZE:
            return [None] * len(centres)
        means, (points, margins) = np.array(centres), self.latest()
        nearness = points @ means.T - (means**2).sum(axis=1) / 2
        nearest = np.where((nearness.max(axis=1) > 0) | (margins <= 0), nearness.argmax(axis=1), -1)
        return [slope(points[nearest == n], margins[nearest == n]) for n in range(len(means))]

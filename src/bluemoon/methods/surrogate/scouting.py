"""Calls that look for what a surrogate does not know of, and follow it up without the surrogate's help."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from bluemoon.methods.problem import SurrogateProblem
from bluemoon.methods.surrogate.planes import BLURS, Planes, StandIn
from bluemoon.protocols import Array, Job
from bluemoon.stats.gaussians import Gaussian

# Rules of thumb, checked by the calls and the coverage in benchmarks/surrogate.py.
_SCOUTS = 30  # one in six lies behind any plane that would matter, so they miss it once in 200 times
_ALIKE = 0.93  # the cosine between the directions of two scouts, of which one is enough
_TRIALS, _MOST_WRONG = 12, 1  # points that test whether planes will do
_TURNS, _NUDGE = 3, 1e-3  # of Newton's method on one margin
_LOG_SURE_SAFE = math.log(0.01)
_SAME = 0.3  # deviations between two design points that are taken to be one


def _are_unsafe(margins: Array) -> Array:
    """A point without a number is not safe."""
    return ~(margins.min(axis=1) > 0)


class Scouting:
    """Its calls are `ignored` by a Gaussian process where they lie so far out, or so close together, as to distort it.

    Learning leaves `calls_to_keep` for the estimate.
    """

    def __init__(self, problem: SurrogateProblem, job: Job) -> None:
        self._problem, self._job = problem, job
        self.ignored: set[bytes] = set()
        self.calls_to_keep = 0.0

    @property
    def has_room(self) -> bool:
        return self._problem.calls_left() >= self.calls_to_keep + 1

    def call(self, points: Array, is_ignored: bool = False) -> tuple[Array, Array]:
        """At as many of the points as there is room for."""
        points = points[: int(min(len(points), max(self._problem.calls_left() - self.calls_to_keep, 1)))]
        self.ignored |= {point.tobytes() for point in points if is_ignored}
        return points, self._problem.margins(points, self._job)

    def scouts(self, surrogate: StandIn, beta: float) -> Array:
        """Far points that the surrogate calls safe, in directions unlike those of earlier far points."""
        size, known = self._problem.size, self._problem.evaluated()[0]
        reach = min(beta + 0.7, 30) * max(math.sqrt(size) - 0.2, 1)
        directions = self._job.rng.standard_normal((600, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        directions = directions[surrogate(reach * directions, self._job)[0] > 0]
        norms = np.linalg.norm(known, axis=1)
        far = known[norms > 0.9 * reach] / norms[norms > 0.9 * reach, None]
        nearness, chosen = (directions @ far.T).max(axis=1, initial=-1), list[int]()
        while len(chosen) < _SCOUTS and nearness.min(initial=1) < _ALIKE:
            chosen.append(best := int(nearness.argmin()))
            nearness = np.maximum(nearness, directions @ directions[best])
        return reach * directions[chosen]

    def design_point(self, hit: Array) -> Array:
        before = len(self._problem.evaluated()[0])
        found = self._problem.design_point(hit, self._job)
        self.ignored |= {point.tobytes() for point in self._problem.evaluated()[0][before:]} - {found.tobytes()}
        return found

    def is_overlooked(self, design_point: Array, surrogate: StandIn) -> bool:
        """Whether likely points beyond it fail where the surrogate is sure that they do not."""
        points = Gaussian.beyond(design_point).draw(20 * _TRIALS, self._job.rng)
        points = points[Planes(design_point[None]).distances(points) < 0]
        points = points[surrogate.log_chances(points) < _LOG_SURE_SAFE][:_TRIALS]
        return bool(_are_unsafe(self.call(points)[1]).any())

    def newton(self, column: int, start: Array, reach: float) -> Array | None:
        """A point within reach where this margin fails. A process would round off the tip of a narrow dip."""
        point, nudges = start, _NUDGE * np.vstack([np.zeros(len(start)), np.eye(len(start))])
        for _ in range(_TURNS + 1):
            if np.linalg.norm(point) > reach or self._problem.calls_left() < self.calls_to_keep + len(nudges):
                return None
            margins = self.call(point + nudges, is_ignored=True)[1][:, column]
            slope = (margins[1:] - margins[0]) / _NUDGE
            if margins[0] <= 0 or not 0 < slope @ slope < math.inf:
                return point if margins[0] <= 0 else None
            point = slope * (slope @ point - margins[0]) / (slope @ slope) * (1 + 1e-5)
        return None

    def planes(self) -> Planes | None:
        """One for each region in which any point has failed, if they pass a trial."""
        planes, followed = Planes(np.zeros((0, self._problem.size)), blur=BLURS[0]), set[bytes]()
        while self.has_room:
            points, margins = self._problem.evaluated()
            is_lead = _are_unsafe(margins) & ~planes.are_near(points)
            if leads := [point for point in points[is_lead] if point.tobytes() not in followed]:
                found = self.design_point(lead := min(leads, key=lambda point: point @ point))
                followed |= {point.tobytes() for point in [lead, *self._problem.evaluated()[0][len(points) :]]}
                if (np.linalg.norm(planes.design_points - found, axis=1) < _SAME).any() or not found.any():
                    return None  # the region reaches round its plane
                planes = replace(planes, design_points=np.vstack([planes.design_points, found]))
                if len(planes.design_points) == 1 and not self._passes(replace(planes, blur=BLURS[-1])):
                    return None
            elif not len(planes.design_points):
                return None
            else:
                beta = float(np.linalg.norm(planes.design_points, axis=1).min())
                if not _are_unsafe(self.call(self.scouts(planes, beta), is_ignored=True)[1]).any():
                    return next(filter(self._passes, (replace(planes, blur=blur) for blur in BLURS)), None)
        return None

    def _passes(self, planes: Planes) -> bool:
        points, margins = self.call(planes.trial(_TRIALS, self._job))
        return int((_are_unsafe(margins) != (planes.distances(points) <= 0)).sum()) <= _MOST_WRONG

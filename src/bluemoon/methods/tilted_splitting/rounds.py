"""Rounds of learning: how many paths each has, how long they may be, and who runs them."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from bluemoon.methods.tilted_splitting.bursts import Plain
from bluemoon.methods.tilted_splitting.lessons import Lesson, arrivals_by_level, stride_for
from bluemoon.methods.tilted_splitting.mixture import Mixture, Way
from bluemoon.methods.tilted_splitting.paths import HIT, Forest, Paths, Plan
from bluemoon.methods.tilted_splitting.recording import merged
from bluemoon.methods.tilted_splitting.tastes import Survey
from bluemoon.methods.tilted_splitting.witnesses import Witnesses
from bluemoon.protocols import CancellationToken, Job

_WORK, _FEWEST_ROOTS, _MOST_ROOTS = 0.08, 400, 2000  # of a round, at the first effort
_STEPS_A_LOOK = 100  # of a long path, for each step between two looks


def _grown(paths: Paths, plan: Plan, token: CancellationToken, piece: tuple[int, int]) -> tuple[Forest, Job]:
    job = Job.seeded(piece[0], token=token)
    return paths.grow(plan, piece[1], job), job


class Rounds:
    """The first round has plain paths, of which it takes a `survey`."""

    survey: Survey

    def __init__(self, paths: Paths, job: Job) -> None:
        self.paths = paths
        self.job = job
        self.effort = 0.5
        self.count = 0
        self.stride = 1
        self.untilted: set[str] = set()
        self.witnesses = Witnesses()
        self._work_per_root = math.inf
        self._longest = math.inf  # of the paths that have mattered
        self._range = 0.0  # of the distances that have been reached

    @property
    def resolution(self) -> float:
        return self._range / 300

    def roots(self, fewest: int = _FEWEST_ROOTS, most: int = _MOST_ROOTS, share: float = 1.0) -> int:
        """Paths may grow much longer in the first rounds, so these are small."""
        affordable = min(share * _WORK / self._work_per_root, fewest * 1.5 ** min(self.count, 9))
        return int(self.effort * np.clip(affordable, fewest, most))

    def plain(self, is_for_shaken: bool = False) -> Plain:
        return Plain(self.survey.usual, is_for_shaken * self.survey.steps / self.stride)

    def mixed(self, ways: Sequence[Way]) -> Mixture:
        return Mixture(self.paths, ways, self.stride, 4 * self._longest + 200)

    def grow(self, plan: Plan, count: int) -> Forest:
        job, pieces = self.job, min(self.paths.pieces, -(-count // plan.tastes))
        # Each piece has all tastes equally often, and a root's number tells its taste.
        size = -(-count // pieces // plan.tastes) * plan.tastes
        items = [(job.key(), size) for _ in range(pieces)]
        grow = functools.partial(_grown, self.paths, plan, job.token)
        found = job.cluster().map(grow, items) if job.cluster and pieces > 1 else list(map(grow, items))
        forest = merged([each for each, _ in found])
        job.runs += forest.count
        job.steps += sum(own.steps for _, own in found)
        job.work += (work := sum(own.work for _, own in found))
        self.untilted |= forest.untilted
        if plan.tastes == 1:
            self._work_per_root = max(work - sum(own.overhead for _, own in found), 1e-9) / forest.count
            if plan.is_recorded:
                self.witnesses.note(forest)
        if not self.count:
            self.survey, self._longest = Survey.of(forest), forest.longest
        levels = arrivals_by_level(forest)[0]
        if plan.tastes == 1 and len(levels := levels[np.isfinite(levels)]):
            self._range = max(self._range, float(np.ptp(levels)))
        self.count += 1
        return forest

    def heed(self, lesson: Lesson, forest: Forest, level: float, is_alone: bool) -> None:
        """Only a way that `is_alone` is looked at less often, since the distance may not show how fast another goes."""
        self._longest = max(self._longest, lesson.length)
        if is_alone and self.paths.run_together:
            span = self._range * (1 if level == HIT else 3)  # there is more to come
            stride = stride_for(forest, lesson.flows, self.stride, span)
            self.stride = min(stride, int(self._longest // _STEPS_A_LOOK) + 1)

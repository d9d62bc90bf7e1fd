"""RESTART: a path splits whenever it rises to a new level, and each copy ends when it falls back.

It costs little per level where paths fall quickly. It needs an importance function that follows the chance
of reaching the target, and cannot help where one unlikely step is the whole story.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from bluemoon.methods.levels import Ladder, Levels
from bluemoon.methods.stages import rows_at_once
from bluemoon.protocols import Array, Job, Outcome, Process, Samples

_MOST_BATCH_WORK = 1.0  # nominal seconds
_HITS_IN_A_BATCH = 100
_MOST_ROOTS = 1 << 18
_FINE_FACTOR = 4
ROOT, LEVEL, BIRTH, COPIES = range(4)


class _OvergrownError(Exception):
    pass


class _Paths(NamedTuple):
    """States, and for each its sample, its level, the level it was born on, and how many copies it stands for."""

    states: Array
    tags: Array

    def take(self, rows: Array) -> _Paths:
        return _Paths(self.states.take(rows, axis=0), self.tags.take(rows, axis=0))


@dataclass(frozen=True)
class Restart:
    process: Process
    levels: Levels
    batch_size: int = 1
    ideal_work: float = math.inf  # for a relative variance of one, if the importance is ideal

    @classmethod
    def tune(cls, process: Process, ladder: Ladder, job: Job) -> Restart:
        """A trial measures the cost of a sample. If the paths multiply out of hand, the factors are lowered."""
        boldness = 1.0
        while True:
            trial, started, overhead = cls(process, ladder.levels(boldness)), job.work, job.overhead
            count = int(min(128 * trial.levels.factors[0], _MOST_ROOTS))
            try:
                trial.draw(count, job, deadline=started + 20 * ladder.work + 0.5 if boldness > 0.1 else math.inf)
            except _OvergrownError:
                boldness *= 0.85
                continue
            # A batch takes as many rounds as its longest-lived path, so few large batches beat many small ones.
            roots_a_hit, work_a_root = trial.levels.factors[0] * len(trial.levels.factors), (job.work - started) / count
            size = max(min(_HITS_IN_A_BATCH * roots_a_hit, _MOST_BATCH_WORK / work_a_root, _MOST_ROOTS), count)
            # The trial shows the cost of the upper levels only if enough of its paths got past the first.
            measured = 2 * roots_a_hit * (work_a_root - (job.overhead - overhead) / count)
            ideal_work = measured if count < _MOST_ROOTS else ladder.work_for_unit_variance
            return replace(trial, batch_size=int(size), ideal_work=ideal_work)

    def draw(self, count: int, job: Job, deadline: float = math.inf) -> Samples:
        job.runs += count
        factors = np.concatenate([[1], self.levels.factors[1:]]).astype(np.int64)
        log_weights = -np.log(factors).cumsum()
        ceilings, floors = np.append(self.levels.thresholds, np.inf), self._floors()
        sums = {Outcome.HIT: np.full(count, -np.inf), Outcome.CUT: np.full(count, -np.inf)}
        room = rows_at_once(self.process.start(1, job))
        for first in range(0, count, room):
            tags = np.zeros((min(room, count - first), 4), np.int64)
            tags[:, ROOT], tags[:, COPIES] = first + np.arange(len(tags)), 1
            waiting = [_Paths(self.process.start(len(tags), job), tags)]
            while waiting:
                if job.work > deadline:
                    raise _OvergrownError
                paths = _next_paths(waiting, room)
                level = paths.tags[:, LEVEL]
                outcome, importance = self.process.advance(paths.states, floors[level], ceilings[level], job)
                for ending, total in sums.items():
                    ended = np.flatnonzero(outcome == ending)
                    if len(ended):
                        np.logaddexp.at(total, paths.tags[ended, ROOT], log_weights[level[ended]])
                onward = _split(paths, outcome, importance, floors, factors)
                if len(onward.tags):
                    waiting.append(onward)
        return Samples.from_logs(count, np.arange(count), sums[Outcome.HIT], sums[Outcome.CUT])

    def _floors(self) -> Array:
        """Where levels are close, a path keeps its level down to the threshold below. That saves it from being
        ended and split again at every wobble, and any rule that all copies follow alike is unbiased."""
        floors = np.concatenate([[-np.inf], self.levels.thresholds])
        fine = np.flatnonzero(self.levels.factors[2:] <= _FINE_FACTOR) + 2
        floors[fine] = floors[fine - 1]
        return floors


def _split(paths: _Paths, outcome: Array, importance: Array, floors: Array, factors: Array) -> _Paths:
    """A path rises one level at a time, so a jump over several thresholds splits at each in turn."""
    up, down = np.flatnonzero(outcome == Outcome.UP), np.flatnonzero(outcome == Outcome.DOWN)
    landing = floors.searchsorted(importance[down], side="right") - 1
    survives = landing >= paths.tags[down, BIRTH]
    onward = paths.take(np.concatenate([up, up, down[survives]]))
    children, level = onward.tags[: len(up)], onward.tags[:, LEVEL]
    level[: 2 * len(up)] += 1
    level[2 * len(up) :] = landing[survives]
    children[:, BIRTH], children[:, COPIES] = children[:, LEVEL], factors[children[:, LEVEL]] - 1
    return onward


def _next_paths(waiting: list[_Paths], room: int) -> _Paths:
    """At most `room` paths, each a row. The latest generations go first, which bounds memory by the levels."""
    paths = waiting.pop()
    while waiting and len(paths.tags) < room // 8:
        paths = _Paths(*map(np.concatenate, zip(paths, waiting.pop(), strict=True)))
    copies = paths.tags[:, COPIES]
    total = copies.sum()
    if total == len(copies) <= room:
        return paths
    if total > room:
        paths = paths.take((-paths.tags[:, BIRTH]).argsort(kind="stable"))
        wanted = paths.tags[:, COPIES]
        copies = (room - wanted.cumsum() + wanted).clip(0, wanted)
        wanted -= copies
        waiting.append(paths.take(np.flatnonzero(wanted)))
    paths = paths.take(np.arange(len(copies)).repeat(copies))
    paths.tags[:, COPIES] = 1
    return paths

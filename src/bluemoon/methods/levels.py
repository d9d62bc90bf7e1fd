"""Where to split, and how much. A pilot climbs the importance function and notes how likely each rung is."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from bluemoon.methods.stages import run_stage
from bluemoon.protocols import Array, Job, Outcome, Process

_EFFORT = 768  # paths on a rung, at first
_MOST_EFFORT = 1 << 15
_MOST_AT_ONCE = 1 << 20
_MOST_RUNGS = 5000
_SEQUENTIAL_SHARE = 0.25  # of the paths that should pass each sequential threshold
_MOST_FACTOR = 1 << 24


@dataclass(frozen=True)
class Levels:
    """Level l starts at thresholds[l - 1]. About one in factors[l] of the paths that enter it get further."""

    thresholds: Array
    factors: Array


@dataclass
class Ladder:
    """Of the paths from the start, exp(log_passing[i]) reach rungs[i] or hit the target before."""

    rungs: list[float] = field(default_factory=list)
    log_passing: list[float] = field(default_factory=list)
    log_hit: float = -math.inf
    work: float = 0.0

    @property
    def reached(self) -> bool:
        return self.log_hit > -math.inf

    @property
    def work_for_unit_variance(self) -> float:
        """What splitting costs if the importance is ideal: each level adds as much variance as the next."""
        return self.work / _EFFORT * 4 * len(self.levels().factors)

    def levels(self, boldness: float = 1.0) -> Levels:
        """Factors that keep the expected number of paths the same on every level, or less if not so bold.

        A factor is whole, so its rounding error is carried on, and a rung whose factor is 1 is no threshold.
        """
        onward = [*self.log_passing[1:], self.log_hit] if self.reached else self.log_passing[1:]
        first = self.log_passing[0] if self.rungs else self.log_hit if self.reached else 0.0
        thresholds, factors, log_split = [], [min(math.exp(-first), _MOST_FACTOR)], 0.0
        for rung, log_next in zip(self.rungs, onward, strict=False):
            factor = round(min(math.exp(min(boldness * (first - log_next) - log_split, 50)), _MOST_FACTOR))
            if factor > 1:
                thresholds.append(rung)
                factors.append(factor)
                log_split += math.log(factor)
        return Levels(np.array(thresholds), np.array(factors, dtype=float))


def find_ladder(process: Process, rule: str, allowance: float, job: Job) -> Ladder:
    """Climbs until the target is met. A dead end starts it again with more paths, until the allowance is spent."""
    started, effort, best = job.work, _EFFORT, Ladder()
    while True:
        stall = allowance * effort / _MOST_EFFORT * 4
        ladder = _Climb(process, effort, stall, started + allowance, job).run(rule == "sequential")
        best = max(ladder, best, key=lambda each: (each.reached, each.rungs[-1:]))
        if best.reached or job.work - started >= allowance or effort >= _MOST_EFFORT:
            return best
        effort *= 4


class _Climb:
    def __init__(self, process: Process, effort: int, stall: float, deadline: float, job: Job) -> None:
        self._process = process
        self._effort = effort
        self._stall = stall  # the most work for one rung
        self._deadline = deadline
        self._job = job
        job.runs += effort
        self._entries = process.start(effort, job)
        self._heights = process.advance(self._entries.copy(), -np.inf, -np.inf, job)[1].copy()

    def run(self, sequential: bool) -> Ladder:
        ladder, log_climbing, stride, started = Ladder(), 0.0, 0.0, self._job.work
        while len(ladder.rungs) < _MOST_RUNGS and self._job.work < self._deadline:
            middle = float(np.sort(self._heights)[(len(self._heights) - 1) // 2])
            rung = self._quantile_of_peaks(middle) if sequential else math.nextafter(middle + stride, math.inf)
            up, hit, entries, heights = self._try(rung, patient=stride == 0)
            if stride > 0 and up + hit < 0.2:
                stride = 0.0
                continue
            if hit:
                ladder.log_hit = float(np.logaddexp(ladder.log_hit, log_climbing + math.log(hit)))
            if not up:
                break
            log_climbing += math.log(up)
            ladder.rungs.append(rung)
            ladder.log_passing.append(float(np.logaddexp(ladder.log_hit, log_climbing)))
            if log_climbing < ladder.log_hit + math.log(0.02):
                break
            # Where nearly every path gets up, the rungs are needlessly close.
            gained = float(np.sort(heights)[len(heights) // 2]) - middle
            stride = max(2 * stride, gained) if up > 0.9 and not sequential else stride if up > 0.5 else stride / 2
            self._entries, self._heights = entries, heights
        ladder.work = self._job.work - started
        return ladder

    def _try(self, rung: float, patient: bool) -> tuple[float, float, Array, Array]:
        """The shares of paths that get up and that hit, from as many as it takes to see some."""
        job, limit = self._job, min(self._job.work + self._stall, self._deadline)
        tried, hits, count = 0, 0, self._effort
        risen: list[tuple[Array, Array]] = []
        while True:
            picks = job.rng.integers(len(self._entries), size=count)
            outcome, states, heights = run_stage(self._process, self._entries, picks, rung, job)
            risen.append((states, heights))
            tried, hits = tried + count, hits + int((outcome == Outcome.HIT).sum())
            ups = sum(len(heights) for _, heights in risen)
            if ups + hits >= self._effort // 8 or job.work >= limit or not patient:
                states, heights = (np.concatenate(parts)[: 4 * self._effort] for parts in zip(*risen, strict=True))
                return ups / tried, hits / tried, states, heights
            count = int(min(3 * tried, tried * self._effort / 7 / max(ups + hits, 1), _MOST_AT_ONCE))

    def _quantile_of_peaks(self, above: float) -> float:
        """The importance that a set share of paths reach before they end, or else the next one above."""
        job = self._job
        picks = job.rng.integers(len(self._entries), size=self._effort)
        states, peaks, running = self._entries[picks], self._heights[picks], np.arange(self._effort)
        place = int((1 - _SEQUENTIAL_SHARE) * self._effort)
        while len(running) and job.work < self._deadline:
            outcome, importance = self._process.advance(states, -np.inf, np.nextafter(peaks[running], np.inf), job)
            up = outcome == Outcome.UP
            peaks[running[up]] = importance[up]
            peaks[running[outcome == Outcome.HIT]] = np.inf
            states, running = states[up], running[up]
        return max(float(np.sort(peaks)[place]), math.nextafter(above, math.inf))

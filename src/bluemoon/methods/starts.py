"""Finding a first distribution under which the event happens at all."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bluemoon.methods.pool import Pool, thinned
from bluemoon.protocols import Draw, Family, Job
from bluemoon.stats.weights import effective_size, normalised, tempered

_ELITE_SHARE = 0.1
_ENOUGH_HITS = 30
_MOST_BOLDNESS = 5
_MOST_LEVELS = 200
_CLIMBING_GAIN = 0.2
_PESSIMIST_RUNS, _PESSIMIST_SHARE = 100, 0.05
_DRAW_WORK = 0.01  # nominal seconds
_FEWEST_RUNS, _MOST_RUNS = 256, 1 << 13


class Drawer:
    """Draws as many samples as a set amount of work bought last time."""

    def __init__(self, family: Family, job: Job) -> None:
        self.family = family
        self.job = job
        self.work_per_sample = math.inf
        self._usual = _FEWEST_RUNS

    def draw(self, parameters: Any, effort: float = 1.0, count: int | None = None) -> Draw:
        job, started = self.job, self.job.work
        # New parameters can make samples far dearer, so the count grows with caution.
        self._usual = int(min(max(_DRAW_WORK / self.work_per_sample, _FEWEST_RUNS), _MOST_RUNS, 3 * self._usual))
        count = count or int(effort * self._usual)
        job.runs += count
        draw = self.family.draw(parameters, count, job)
        self.work_per_sample = (job.work - started) / count
        return draw


def find_start(rule: str, refine: bool, drawer: Drawer, pool: Pool, deadline: float) -> Any:
    """Adds what it finds to the pool, and returns parameters to fit from. `deadline` is in the job's work."""
    family, parameters = drawer.family, drawer.family.nominal()
    if rule in ("auto", "multilevel"):
        parameters = _climb(refine, drawer, pool, deadline)
    if rule in ("auto", "equal"):
        for effort in (1, 8, 64):
            for even in family.even():
                pool.add(even, drawer.draw(even, effort), 1.0)
            if len(pool) or drawer.job.work > deadline:
                break
    if rule in ("optimistic", "pessimistic") or (rule == "auto" and not len(pool)):
        runs, share = (1, 0.0) if rule == "optimistic" else (_PESSIMIST_RUNS, _PESSIMIST_SHARE)
        while not len(pool) and drawer.job.work < deadline:
            guess = family.random(drawer.job)
            draw = drawer.draw(guess, count=runs)
            if draw.hits.sum() > runs * share:
                pool.add(guess, draw, 1.0)
                parameters = guess
    return parameters


def _climb(refine: bool, drawer: Drawer, pool: Pool, deadline: float) -> Any:
    """Fits to the tenth of the samples that came nearest, again and again. Where none gets further, it explores."""
    family, job = drawer.family, drawer.job
    parameters, level, boldness = family.nominal(), -math.inf, 0
    for _ in range(_MOST_LEVELS):
        tried = family.bolder(parameters, boldness) if boldness else parameters
        draw = drawer.draw(tried, 1 + boldness)
        heights = np.where(draw.hits, np.inf, draw.heights)
        higher = heights[heights > max(level, heights.min())]
        stuck = not len(higher) and boldness == _MOST_BOLDNESS
        if draw.hits.sum() >= min(_ENOUGH_HITS, _ELITE_SHARE * len(heights)) or stuck or job.work > deadline:
            pool.add(tried, draw, 1.0)
            break
        if not len(higher):
            boldness += 1
            continue
        reached = max(np.sort(heights)[int((1 - _ELITE_SHARE) * len(heights))], higher.min())
        elite = np.flatnonzero(heights >= reached)
        members, _ = thinned(draw, elite, np.full(len(elite), 1 / len(elite)), 1.0, job)
        evidence = family.evidence(draw, members, reached, job)
        log_weights = family.log_ratios(evidence, tried, job)
        weights = tempered(log_weights)
        parameters = family.fit([evidence], [weights], parameters, "prior", job)
        # If few got further, or a few outweigh the rest, the last fit has not captured how to get this far.
        worth = effective_size(normalised(log_weights)) / len(members) * len(elite)
        if refine and worth < _ELITE_SHARE * len(heights) / 4 and math.isfinite(level):
            parameters = family.refine([evidence], [weights], parameters, _CLIMBING_GAIN, job) or parameters
        level, boldness = reached if math.isfinite(reached) else level, 0
    return parameters

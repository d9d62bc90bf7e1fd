"""Typical paths of a simulator to its event."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.families import HAZARD
from bluemoon.methods.tilted_splitting.learner import Learner
from bluemoon.methods.tilted_splitting.mixture import Mixture
from bluemoon.methods.tilted_splitting.paths import STEP, Forest, Site
from bluemoon.options import Options
from bluemoon.problems.simulator.problems import Simulation
from bluemoon.protocols import Array, Job, Outcome, phase
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.control import supervise
from bluemoon.stats import blas
from bluemoon.stats.estimate import Precision

_SHOWN, _MOST_STEPS = 3, 2000
_ENOUGH, _MOST_BATCHES, _CELLS = 100, 60, 300_000  # effective paths; batches; roots times their length, in one
_NONE = "There are no typical paths, since no path to the event was found in time."


def traced(result: Result, problem: Simulation, options: Options) -> Result:
    if not result.estimate or INTERRUPTED in result.warnings:
        return result
    job = Job.seeded(options.seed, (0, 3))
    collector = _Collector(problem.paths.names, job)

    @phase("explaining")
    def work() -> None:
        mixture = problem.last_run and problem.last_run[0]
        if not isinstance(mixture, Mixture):
            problem.prepare(job)
            with blas.one_thread():
                (learner := Learner(problem.paths, Precision(0.3, options.confidence), job)).learn()
            mixture = learner.mixture
        if isinstance(mixture, Mixture):
            collector.collect(mixture)

    is_interrupted = supervise(work, job.token, options.time_limit)
    warnings = [*result.warnings, *[_NONE] * (not collector.total), *[INTERRUPTED] * is_interrupted]
    return replace(result, trace=collector.trace() if collector.total else None, warnings=warnings)


def _looks_by_site(forest: Forest) -> Iterator[tuple[Site, Array]]:
    """One for each draw. A timer counts when it rings."""
    for site, draws in forest.draws.items():
        yield site, draws.look.repeat(draws.x.astype(int)) if site[1] is HAZARD else draws.look


class _Collector:
    """Each of its paths is replaced by a later one with that one's share of the weight so far."""

    def __init__(self, names: list[str], job: Job) -> None:
        self.total = 0.0
        self._names = names
        self._job = job
        self._squares = 0.0
        self._paths: dict[int, dict[str, Any]] = {}
        self._times: dict[str, float] = defaultdict(float)

    def collect(self, mixture: Mixture) -> None:
        count = 32
        for _ in range(_MOST_BATCHES):
            for own, size in enumerate(self._job.rng.multinomial(count, mixture.shares).tolist()):
                if size:
                    plan = replace(mixture.plan(own), stride=1, is_recorded=True, keeps_ends=True)
                    forest = mixture.paths.grow(plan, size, self._job)
                    self._add(forest, np.exp(mixture.log_payoffs(forest) - mixture.log_guess))
                    count = int(np.clip(_CELLS / (forest.longest + 1) / len(self._names), 8, 256))
            if self.total**2 > _ENOUGH * self._squares:
                return

    def _add(self, forest: Forest, payoffs: Array) -> None:
        rows = np.flatnonzero(forest.arrivals.outcome == Outcome.HIT)
        if not (total := float((payoffs := payoffs[rows]).sum())):
            return
        flows = forest.flows(rows, payoffs, -math.inf)
        for site, looks in _looks_by_site(forest):
            self._times[site[0]] += flows[looks].sum() * (site[2] == 0)
        for number in range(_SHOWN):
            if self._job.rng.random() * (self.total + total) < total:
                self._paths[number] = self._path(
                    forest, forest.arrivals.segment[self._job.rng.choice(rows, p=payoffs / total)]
                )
        self._squares += float((np.bincount(forest.arrivals.root[rows], payoffs) ** 2).sum())
        self.total += total

    def _path(self, forest: Forest, last: int) -> dict[str, Any]:
        segments = [last]
        while (parent := forest.parents[segments[-1]]) >= 0:
            segments.append(parent)
        looks = np.flatnonzero(np.isin(forest.looks.segment, segments))
        places: dict[int, Counter[str]] = defaultdict(Counter)
        for site, own in _looks_by_site(forest):
            for look in own[np.isin(own, looks)].tolist():
                places[look][site[0]] += 1
        features = np.vstack([forest.looks.features[looks], dict(forest.ends)[last]])
        # Nothing is known of the state before the first step.
        first = min(1, len(features) - 1)
        states = [
            {name: value for name, value in zip(self._names, row, strict=True) if name not in ("", "step")}
            for row in features[first : _MOST_STEPS + 2].tolist()
        ]
        steps = [
            {
                "command": ", ".join(places[look]) or "no draw",
                "changes": {k: v for k, v in after.items() if v != before[k]},
            }
            for look, before, after in zip(looks[first:].tolist(), states, states[1:], strict=False)
        ]
        return {"start": states[0], "steps": steps, "length": int(features[-1, STEP] - features[first, STEP])}

    def trace(self) -> dict[str, Any]:
        commands = [
            {"command": place, "times": float(times / self.total), "sensitivity": None}
            for place, times in sorted(self._times.items(), key=lambda each: -each[1])
        ]
        return {
            "paths": list(self._paths.values()),
            "commands": commands,
            "effective_paths": self.total**2 / self._squares,
        }

"""Bounds for every flow, where failure probabilities are known only as ranges.

A flow's risk is linear in each probability, so its extremes lie at corners. Which corner is not obvious: one failure
can relieve a link that another has overloaded.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from bluemoon.checking.events import answer_network, with_verdict
from bluemoon.methods.bounds.search import LOWER, UPPER, Optimum, Search
from bluemoon.methods.bounds.space import Choice, Space
from bluemoon.methods.bounds.surface import Surface
from bluemoon.model.network import Network
from bluemoon.options import Options
from bluemoon.protocols import Array, Job, Point, Probe, Workers
from bluemoon.results import Bounds, Results
from bluemoon.run.bounding import Bounding
from bluemoon.run.many import Questions
from bluemoon.run.workers import workers_for
from bluemoon.systems.causes.events import CauseEvents
from bluemoon.systems.causes.oracle import Oracle
from bluemoon.systems.network.traffic import Traffic

_SAMPLES_A_FLOW, _FEWEST_SAMPLES, _AT_ONCE = 150, 4096, 4096


class _Corners:
    """One probe of a corner serves all flows."""

    def __init__(self, network: Network, workers: Workers) -> None:
        self._ends = np.array([(cause.probability, cause.highest) for cause in network.causes])
        self.ranged = np.flatnonzero(self._ends[:, 0] < self._ends[:, 1])
        self._system, self._workers = Traffic(network).system(), workers
        self._drawn: dict[tuple[Point, float], tuple[Array, Array, Array]] = {}
        self._events: dict[Point, CauseEvents] = {}

    def probabilities(self, point: Point) -> Array:
        chances = self._ends[:, 0].copy()
        chances[self.ranged] = self._ends[self.ranged, np.array(point, int)]
        return chances

    def drawn(self, point: Point, effort: float, job: Job) -> tuple[Array, Array, Array]:
        if point not in self._events:
            oracle = Oracle(replace(self._system, probabilities=self.probabilities(point)), self._workers)
            for other in self._events.values():
                oracle.learn_from(other.oracle)
            self._events[point] = CauseEvents(oracle, job)
            self._events[point].prepare(lambda: True)
        if (point, effort) not in self._drawn:
            events = self._events[point]
            arms = events.arms(np.arange(len(events.usually)))
            batches = math.ceil(effort * max(_SAMPLES_A_FLOW * arms.count, _FEWEST_SAMPLES) / _AT_ONCE)
            parts = zip(*(arms.weighted_profiles(_AT_ONCE, job) for _ in range(batches)), strict=True)
            profiles, log_weights, failed = map(np.concatenate, parts)
            self._drawn[point, effort] = profiles[:, self.ranged], log_weights - math.log(batches), failed
        return self._drawn[point, effort]


@dataclass(frozen=True)
class _RangedFlow:
    corners: _Corners
    flow: int

    def probe(self, point: Point, effort: float, job: Job) -> Probe:
        profiles, log_weights, failed = self.corners.drawn(point, effort, job)
        rows = np.flatnonzero(failed[:, self.flow])
        rows = rows[:: (stride := len(rows) // round(3000 * effort) + 1)]
        return Probe(profiles[rows].astype(np.float32), log_weights[rows] + math.log(stride), np.ones(len(rows)))

    def log_likelihoods(self, evidence: Array, point: Point) -> Array:
        chances = self.corners.probabilities(point)[self.corners.ranged].clip(1e-300, 1 - 1e-16)
        return evidence @ (np.log(chances) - np.log1p(-chances)).astype(np.float32) + np.log1p(-chances).sum()


def answer_network_bounds(network: Network, questions: Questions, options: Options) -> Results:
    options.allow("a network", ("auto", "mixture"), "objective")
    bounding, count = Bounding(options), len(network.flows)
    corners = _Corners(network, workers_for(options, bounding.job.switch, "corners"))
    causes = [network.causes[number] for number in corners.ranged]
    space = Space({f"{number}": Choice([c.probability, c.highest]) for number, c in enumerate(causes)})
    ends = [space.nearest([end] * len(causes)) for end in (0, 1)]
    optima = {}

    def search_each_flow() -> None:
        for flow in range(count):
            search = Search(Surface(_RangedFlow(corners, flow), bounding.job), space, [], bounding.aim)
            search.run(ends)
            optima.update({(flow, side): replace(search.optimum(side), facts={}) for side in (LOWER, UPPER)})

    bounding.search(search_each_flow)
    groups, found = defaultdict(list), {}
    for flow, side in ((flow, side) for flow in range(count) for side in (LOWER, UPPER)):
        optima.setdefault((flow, side), Optimum(ends[side == UPPER], math.inf, 0, {}))
        groups[optima[flow, side].point].append((flow, side))
    for done, (point, wanted) in enumerate(groups.items()):
        chances = corners.probabilities(point).tolist()
        fixed = replace(
            network,
            causes=tuple(replace(c, probability=p, highest=p) for c, p in zip(network.causes, chances, strict=True)),
        )
        asked = replace(questions, intervals=2 * count)
        results = answer_network(
            fixed, asked, bounding.fresh_options(len(groups) - done), flows=[flow for flow, _ in wanted]
        )
        at = dict(zip((cause.name for cause in causes), space.values(point).values(), strict=True))
        for (flow, side), result in zip(wanted, results, strict=True):
            found[flow, side] = with_verdict(bounding.bound(result, optima[flow, side], side, at, (0.0, 1.0)))
    bounds = [Bounds(lower=found[flow, LOWER], upper=found[flow, UPPER]) for flow in range(count)]
    return Results(sorted(bounds, key=lambda each: -(each.upper.estimate or 0.0)))

"""Bounds for every flow, where failure probabilities are known only as ranges.

A flow's risk is linear in each probability, so its extremes lie at corners. Which corner is not obvious: one failure
can relieve a link that another has overloaded. Where that cannot matter much, the two ends of the ranges serve.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from dataclasses import field, replace
from functools import partial

import numpy as np

from bluemoon.data_classes import dataclass
from bluemoon.methods.bounds.corners import CornerSearch
from bluemoon.methods.bounds.search import LOWER, UPPER, Optimum, Search
from bluemoon.methods.bounds.space import FiniteSet, Space
from bluemoon.methods.bounds.surface import Surface
from bluemoon.model.network import ANY_NODE, Network
from bluemoon.options import Options
from bluemoon.problems.events.check import with_verdict
from bluemoon.problems.events.cut_search import CutSearch
from bluemoon.problems.events.oracle import Oracle
from bluemoon.problems.events.problem import EventSettings
from bluemoon.problems.network import format_1
from bluemoon.problems.network.connectivity import Connectivity
from bluemoon.problems.network.flows import answer_flows, in_other_words, is_format_1, is_screened
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.router import Router
from bluemoon.problems.network.search import FlowSearch
from bluemoon.protocols import Array, CancellationToken, Job, Point, Probe
from bluemoon.readers.garbage import without_collection
from bluemoon.results import UNFINISHED, Bounds, FlowResult
from bluemoon.run.bounding import Bounding
from bluemoon.run.workers import workers_for

# Samples of a corner, at unit effort. Those of a flow's own proposal are nearly all hits, and fix its risk to about 8%.
_SAMPLES_A_FLOW, _FEWEST_SAMPLES, _AT_ONCE = 150, 4096, 4096
_BORROWED = (
    f"{UNFINISHED}the time ran out before this flow was seen to fail at this point, so the estimate comes from the "
    "other bound. Raise the time limit."
)


class _Corners:
    """One probe of a corner serves all flows."""

    def __init__(self, network: Network, options: Options, token: CancellationToken) -> None:
        self._ends = np.array([(cause.probability, cause.highest) for cause in network.causes])
        self.ranged = np.flatnonzero(self._ends[:, 0] < self._ends[:, 1])
        self._network, self._workers = network, partial(workers_for, options, token)
        self._is_screened = is_screened(options)
        self._system = format_1.system_of(network, None) if is_format_1(options) else None
        if network.flows[0].source == ANY_NODE:
            self._system = Connectivity(network).system()
        self._drawn: dict[tuple[Point, float, int], tuple[Array, Array, Array]] = {}
        self._searches: dict[Point, CutSearch] = {}

    def probabilities(self, point: Point) -> Array:
        chances = self._ends[:, 0].copy()
        chances[self.ranged] = self._ends[self.ranged, np.array(point, int)]
        return chances

    def network_at(self, point: Point) -> Network:
        pairs = zip(self._network.causes, self.probabilities(point).tolist(), strict=True)
        return replace(self._network, causes=tuple(replace(cause, probability=p, highest=p) for cause, p in pairs))

    def _search_at(self, point: Point, job: Job) -> CutSearch:
        if self._system is None:
            flows = FlowOracle(self.network_at(point), np.arange(len(self._network.flows)), self._workers)
            return FlowSearch(flows, job, self._is_screened)
        oracle = Oracle(replace(self._system, probabilities=self.probabilities(point)), self._workers("corners"))
        for other in self._searches.values():
            oracle.learn_from(other.oracle)
        return CutSearch(oracle, job)

    def drawn(self, point: Point, effort: float, visit: int, job: Job) -> tuple[Array, Array, Array]:
        """Flows share these samples. One that comes back with the same effort gets new ones, by its `visit`."""
        if point not in self._searches:
            self._searches[point] = self._search_at(point, job)
            self._searches[point].list_likeliest(lambda: True)
        if (point, effort, visit) not in self._drawn:
            search, flows = self._searches[point], np.arange(len(self._network.flows))
            search.ready(flows, math.inf)
            arms = search.proposals(flows)  # also for flows that never fail here, since a column is a flow's number
            size = min(_AT_ONCE, search.oracle.most_rows)
            batches = math.ceil(effort * max(_SAMPLES_A_FLOW * arms.count, _FEWEST_SAMPLES) / size)
            parts = zip(*(arms.weighted_profiles(size, job) for _ in range(batches)), strict=True)
            profiles, log_weights, failed = map(np.concatenate, parts)
            self._drawn[point, effort, visit] = profiles[:, self.ranged], log_weights - math.log(batches), failed
        return self._drawn[point, effort, visit]


@dataclass(frozen=True)
class _RangedFlow:
    corners: _Corners
    flow: int
    visits: Counter[tuple[Point, float]] = field(default_factory=Counter)

    def probe(self, point: Point, effort: float, job: Job) -> Probe[Array]:
        self.visits[point, effort] += 1
        profiles, log_weights, failed = self.corners.drawn(point, effort, self.visits[point, effort], job)
        rows = np.flatnonzero(failed[:, self.flow])
        rows = rows[:: (stride := len(rows) // round(3000 * effort) + 1)]
        return Probe(profiles[rows].astype(np.float32), log_weights[rows] + math.log(stride), np.ones(len(rows)))

    def log_likelihoods(self, statistics: Array, point: Point) -> Array:
        chances = self.corners.probabilities(point)[self.corners.ranged].clip(1e-300, 1 - 1e-16)
        return statistics @ (np.log(chances) - np.log1p(-chances)).astype(np.float32) + np.log1p(-chances).sum()


def _factors_beyond_ends(network: Network) -> list[float]:
    """For each flow, how far a bound can lie beyond its risk with all probabilities low, or with all high.

    A flow that cannot starve is never helped by a failure. For any other, moving a probability from its end can favour
    only the profiles in which that cause is absent, and by no more than (1 - low) / (1 - high).
    """
    if network.flows[0].source == ANY_NODE:
        return [1.0]
    ranged = [cause for cause in network.causes if cause.probability < cause.highest]
    factor = math.prod((1 - each.probability) / (1 - each.highest) if each.highest < 1 else math.inf for each in ranged)
    return [factor if can_starve else 1.0 for can_starve in Router(network).can_starve.tolist()]


def _with_estimate(own: FlowResult, estimate: float, source: FlowResult) -> FlowResult:
    """The interval can only grow, so it holds as before."""
    low, high = own.interval or (0.0, 1.0)
    if own.status == "not-observed" and estimate:
        warnings = [_BORROWED if each.startswith(UNFINISHED) else each for each in own.warnings]
        own = replace(own, status="out-of-time", warnings=warnings, cuts=source.cuts, upgrades=source.upgrades)
    interval = min(low, estimate), max(high, estimate)
    return replace(own, estimate=estimate, interval=interval, **in_other_words(estimate, {}))


def _carried(source: FlowResult, own: FlowResult) -> FlowResult:
    """`own` with the estimate of `source`, as the cuts of that change from the one point to the other."""
    assert source.at is not None and own.at is not None and own.interval is not None
    ratios = {
        name: own.at[name] / source.at[name] for cut in source.cuts for name in cut["causes"] if source.at.get(name)
    }
    growths = [math.prod(ratios.get(name, 1.0) for name in cut["causes"]) for cut in source.cuts]
    growth = float(np.average(growths, weights=[cut["share"] for cut in source.cuts])) if growths else 1.0
    return _with_estimate(own, min(max((source.estimate or 0.0) * growth, own.interval[0]), own.interval[1]), source)


def in_order(lower: FlowResult, upper: FlowResult) -> tuple[FlowResult, FlowResult]:
    """Each point has a run of its own, so noise or a run that was cut short can put the lower above the upper.

    The one that is less well known then goes by the other. If they still cross, failures relieve the flow, and the two
    points change places.
    """

    def are_crossed() -> bool:
        return (lower.estimate or 0.0) > (upper.estimate or 0.0)

    def vagueness(result: FlowResult) -> tuple[bool, float]:
        low, high = result.interval or (0.0, 1.0)
        return result.status != "converged", high - low

    if are_crossed() and not upper.fails_intact:
        if vagueness(lower) > vagueness(upper):
            lower = _carried(upper, lower)
        else:
            upper = _carried(lower, upper)
    if are_crossed():
        lower, upper = (
            replace(
                _with_estimate(own, other.estimate or 0.0, other), at=other.at, cuts=other.cuts, upgrades=other.upgrades
            )
            for own, other in ((lower, upper), (upper, lower))
        )
    return lower, upper


def answer_network_bounds(network: Network, settings: EventSettings, options: Options) -> list[Bounds]:
    bounding, count = Bounding(options), len(network.flows)
    # The answers in such a checkpoint suit only the search that it began with.
    is_plain = options.store is not None and "ends" not in options.store.estimations.get("network", {})
    corners, factors = _Corners(network, options, bounding.job.token), _factors_beyond_ends(network)
    causes = [network.causes[number] for number in corners.ranged]
    space = Space({f"{number}": FiniteSet([c.probability, c.highest]) for number, c in enumerate(causes)})
    ends = [space.nearest([end] * len(causes)) for end in (0, 1)]
    optima = {
        (flow, side): Optimum(side, ends[side == UPPER], {}, math.inf, 0, {}, factors[flow])
        for flow in range(count)
        for side in (LOWER, UPPER)
    }

    def search_each_flow() -> None:
        for flow in range(count):
            if is_plain or not bounding.needs_no_search(factors[flow]):
                surface = Surface(_RangedFlow(corners, flow), bounding.job)
                search = (Search if is_plain else CornerSearch)(surface, space, [], bounding.precision)
                search.run(ends)
                optima.update({(flow, side): replace(search.optimum(side), facts={}) for side in (LOWER, UPPER)})

    bounding.search(search_each_flow)
    groups, found = defaultdict(list), {}
    for key, optimum in optima.items():
        groups[optimum.point].append(key)
    for done, (point, wanted) in enumerate(groups.items()):
        asked, fresh = replace(settings, intervals=2 * count), bounding.fresh_options(len(groups) - done)
        results = answer_flows(corners.network_at(point), [flow for flow, _ in wanted], asked, fresh)
        at = dict(zip((cause.name for cause in causes), space.values(point).values(), strict=True))
        with without_collection():
            for key, result in zip(wanted, results, strict=True):
                found[key] = bounding.bound(result, replace(optima[key], values=at))
    pairs = (map(with_verdict, in_order(found[flow, LOWER], found[flow, UPPER])) for flow in range(count))
    return [Bounds(lower=lower, upper=upper) for lower, upper in pairs]

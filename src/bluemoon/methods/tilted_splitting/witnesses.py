"""The heaviest hits of all rounds of learning, each with its draws.

One such path may be all that a round shows of a large part of the answer, and the next round may show none. They are
weighed again under each later mixture. Those that stay heavy join its lessons, and its run must be long enough to
meet their like.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from bluemoon.methods.tilted_splitting.mixture import Mixture, Way
from bluemoon.methods.tilted_splitting.paths import AFTER_SPLIT, HIT, STEP, Forest, Tilt
from bluemoon.methods.tilted_splitting.recording import merged, selected
from bluemoon.protocols import Array, Outcome

_LOG_HEAVY = math.log(30)  # a payoff over the mean of all roots
_LOG_SHARE = math.log(0.03)  # of its round, that a witness must have paid
_MOST_OF_A_ROUND, _MOST = 4, 60


class Heavy(NamedTuple):
    """Witnesses, with the probability that each stands for, what it would pay now, and the way that suits it best."""

    paths: list[Forest]
    log_masses: Array
    log_weights: Array
    ways: Array

    def log_weight_above(self, log_mass: float) -> float:
        """The heavier ones together stand for less than this."""
        order = (-self.log_weights).argsort()
        count = np.logaddexp.accumulate(self.log_masses[order]).searchsorted(log_mass)
        return float(self.log_weights[order[count]]) if count < len(order) else -math.inf

    def added_to(self, forest: Forest, logs: Array, way: int) -> tuple[Forest, Array]:
        """Those of that way, with payoffs that make each count for its mass."""
        if not len(own := np.flatnonzero(self.ways == way)):
            return forest, logs
        ratios = np.zeros((1, forest.arrivals.log_ratios.shape[1]))
        paths = [replace(each := self.paths[i], arrivals=each.arrivals._replace(log_ratios=ratios)) for i in own]
        return merged([forest, *paths]), np.append(logs, self.log_masses[own] + math.log(forest.count + len(own)))


class Witnesses:
    def __init__(self) -> None:
        self._kept: list[tuple[float, Forest]] = []  # with the logarithms of their payoffs
        self._roots = 0  # of all rounds that have met the event

    def note(self, forest: Forest) -> None:
        arrivals = forest.arrivals
        rows = np.flatnonzero(arrivals.outcome == Outcome.HIT)
        if not len(rows) or forest.looks.repeats.max() > 1:  # a thinned recording has no whole paths
            return
        self._roots += forest.count
        ratios = arrivals.log_ratios[rows]
        logs = arrivals.log_share[rows] - np.logaddexp.reduce(ratios, axis=1) + math.log(ratios.shape[1])
        least = np.logaddexp.reduce(logs) + max(_LOG_SHARE, _LOG_HEAVY - math.log(forest.count))
        heaviest = [each for each in logs.argsort()[-_MOST_OF_A_ROUND:] if logs[each] > least]
        self._kept += [(float(logs[each]), _path_to(forest, rows[each])) for each in heaviest]
        self._kept = sorted(self._kept, key=lambda each: -each[0])[:_MOST]

    def heavy_under(self, mixture: Mixture) -> Heavy:
        if not self._kept:
            return Heavy([], np.zeros(0), np.zeros(0), np.zeros(0, int))
        logs, paths = zip(*self._kept, strict=True)
        forest = merged(paths)
        with np.errstate(all="ignore"):
            eases = np.array([_log_ease(way, forest) for way in mixture.ways]) + np.log(mixture.shares)[:, None]
        log_weights = -np.logaddexp.reduce(eases, axis=0)
        rows = np.flatnonzero(log_weights > mixture.log_guess + _LOG_HEAVY)
        log_masses = np.array(logs)[rows] - math.log(self._roots)
        return Heavy([paths[each] for each in rows], log_masses, log_weights[rows], eases.argmax(axis=0)[rows])


def _path_to(forest: Forest, row: int) -> Forest:
    """That of one arrival, as a forest of one segment."""
    is_own = forest.flows(np.array([row]), np.ones(1), HIT) > 0
    looks, numbers, zero = selected(forest.looks, np.flatnonzero(is_own)), is_own.cumsum() - 1, np.zeros(1, int)
    draws = {site: selected(own, np.flatnonzero(is_own[own.look])) for site, own in forest.draws.items()}
    arrival = selected(forest.arrivals, np.array([row]))
    return Forest(
        count=1,
        parents=zero - 1,
        arrivals=arrival._replace(segment=zero, root=zero, log_ratios=np.zeros((1, 0))),
        looks=looks._replace(segment=0 * looks.segment),
        draws={site: own._replace(look=numbers[own.look]) for site, own in draws.items() if len(own.x)},
        ends=[],
        longest=0,
        untilted=frozenset(),
        fault=None,
    )


def _log_ease(way: Way, forest: Forest) -> Array:
    """By path: how many times as often as plain simulation the way brings it about, by its tilt and by splitting."""
    looks = forest.looks
    ratios = _log_ratios(way.tilt, forest)
    if way.bursts:
        chances = way.bursts.chances.of(looks.features)
        ratios = np.logaddexp(ratios + np.log1p(-chances), _log_ratios(way.bursts.tilt, forest) + np.log(chances))
    starts = np.flatnonzero(np.diff(looks.segment, prepend=-1))
    totals = np.add.reduceat(ratios, starts)
    if way.guide is None:
        return totals
    before = ratios.cumsum() - ratios
    values = way.guide.log_values(looks.features, before[starts][looks.segment] - before) - math.log(AFTER_SPLIT)
    return totals + np.maximum.reduceat(np.where(looks.features[:, STEP] >= 0, values, 0), starts).clip(0)


def _log_ratios(tilt: Tilt, forest: Forest) -> Array:
    """By look."""
    features = forest.looks.features
    totals = np.zeros(len(features))
    for site, draws in forest.draws.items():
        if found := tilt.get(site):
            cells = found[0].of(features, list(draws.extras.T[:, :, None]), draws.look)
            ratios = found[1].log_ratios(cells, draws.x[:, None], draws.a[:, None], draws.b[:, None])
            totals += np.bincount(draws.look, ratios[:, 0], len(totals))
    return totals

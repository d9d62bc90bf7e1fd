"""A proposal that reweights each axis of the normal distribution by a step function.

No normal distribution fits a sharp edge, a thin layer or a discrete input, and the misfit multiplies over the inputs.
Steps fit all three. They are placed as in a regression tree (Breiman and others 1984).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from bluemoon.protocols import Array

_LEAST_EVIDENCE = 4.0  # log-likelihood that a step must gain, besides log(axes): noise gains that about once in 20
_MOST_STEPS = 8  # on one axis: they follow a shift of any size to within about 15% of variance
_CANDIDATES = 24  # quantiles at which a step may stand
_TRUE_SHARE = 0.1  # drawn as in truth, divided among the axes that have steps
_FARTHEST = 37.0
_COARSE = np.array([-np.inf, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, np.inf])  # a quick look, which most idle inputs fail


def _masses(edges: Array) -> Array:
    """Between neighbours, each from the tail that it is nearer to."""
    return np.maximum(np.where(edges[:-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges))), 1e-305)


@dataclass(frozen=True, eq=False)
class Histogram:
    """Each cell has a chance, and within a cell the distribution is the true one. The outer edges are infinite."""

    edges: Array
    chances: Array

    @classmethod
    def beyond(cls, edge: float) -> Histogram:
        return cls(np.array([-np.inf, edge, np.inf]), np.array([0.0, 1.0] if edge > 0 else [1.0, 0.0]))

    def defended(self, share: float) -> Histogram:
        return Histogram(self.edges, (1 - share) * self.chances + share * _masses(self.edges))

    @cached_property
    def _log_ratios(self) -> Array:
        return np.log(np.maximum(self.chances, 1e-305) / _masses(self.edges))

    def log_ratios(self, values: Array) -> Array:
        """Its density over the true one."""
        return self._log_ratios[np.searchsorted(self.edges[1:-1], values)]

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        cells = rng.choice(len(self.chances), count, p=self.chances / self.chances.sum())
        is_upper = self.edges[cells] > 0
        outer = ndtr(np.where(is_upper, -self.edges[cells + 1], self.edges[cells]))
        tails = np.minimum(outer + (1 - rng.random(count)) * _masses(self.edges)[cells], 1 - 1e-16)
        return np.where(is_upper, -1, 1) * ndtri(tails)


@dataclass(frozen=True, eq=False)
class Steps:
    """Histograms by the number of their axis. `axes` has orthonormal columns; None stands for the inputs' own."""

    size: int
    axes: Array | None
    histograms: Mapping[int, Histogram]

    @classmethod
    def of(cls, size: int, axes: Array | None, histograms: Mapping[int, Histogram], doubt: float = 0.0) -> Steps:
        share = min(_TRUE_SHARE / max(len(histograms), 3) + doubt, 0.5)
        return cls(size, axes, {axis: each.defended(share) for axis, each in histograms.items()})

    def log_density(self, points: Array, norms: Array) -> Array:
        places = points if self.axes is None else points @ self.axes
        return sum((each.log_ratios(places[:, axis]) for axis, each in self.histograms.items()), -norms / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        points = rng.standard_normal((count, self.size))
        places = points if self.axes is None else points @ self.axes
        for axis, histogram in self.histograms.items():
            places[:, axis] = histogram.draw(count, rng)
        return places if self.axes is None else points + (places - points @ self.axes) @ self.axes.T


def fitted_steps(points: Array, weights: Array, count: float, axes: Array | None, jumps: Mapping[int, Array]) -> Steps:
    """`weights` sum to one and are worth `count` independent points. A discrete input has steps only at its `jumps`.

    Like inputs share a histogram unless they clearly differ, since few samples show each of many ways to fail.
    """
    places, jumps = (points, jumps) if axes is None else (points @ axes, {})
    evidence, groups = _LEAST_EVIDENCE + math.log(places.shape[1]), defaultdict(list)
    for axis in range(places.shape[1]):
        groups[jumps[axis].tobytes() if axis in jumps else None].append(axis)
    found: dict[int, Histogram | None] = {}
    seen = np.diff([weights @ (places <= edge) for edge in _COARSE], axis=0).clip(1e-300)
    may_differ = count * (seen * np.log(seen / _masses(_COARSE)[:, None])).sum(axis=0) > 0.7 * evidence
    for members in groups.values():
        allowed = jumps.get(members[0])
        own = {
            axis: _histogram(places[:, axis], weights, count, allowed, evidence) if may_differ[axis] else None
            for axis in members
        }
        for _ in range(2):
            if len(members) < 3:
                break
            pooled = places[:, members].ravel(), np.repeat(weights, len(members)) / len(members)
            shared = _histogram(*pooled, count * len(members), allowed, evidence)
            gains = {
                axis: count * (_fit(own[axis], places[:, axis], weights) - _fit(shared, places[:, axis], weights))
                for axis in members
            }
            members = [axis for axis in members if gains[axis] < evidence * _cells(own[axis])]
        found |= own | (dict.fromkeys(members, shared) if len(members) >= 3 else {})
    return Steps.of(points.shape[1], axes, {axis: each for axis, each in found.items() if each}, 0.5 / count)


def _cells(histogram: Histogram | None) -> int:
    return len(histogram.chances) if histogram else 1


def _fit(histogram: Histogram | None, values: Array, weights: Array) -> float:
    return float(weights @ histogram.log_ratios(values)) if histogram else 0.0


def _histogram(values: Array, weights: Array, count: float, allowed: Array | None, evidence: float) -> Histogram | None:
    """None if no step is worth its noise."""
    order = values.argsort()
    values, totals = values[order], np.append(0.0, weights[order].cumsum())
    if allowed is None:
        ranks = np.searchsorted(totals[1:], np.linspace(0, 1, _CANDIDATES + 1)[1:-1] * totals[-1])
        outer = np.geomspace(2, max(len(values) / _CANDIDATES, 2), 4).astype(int).clip(max=len(values) - 1)
        # The true edge lies a little beyond the outermost sample.
        near = min(max(int(5 * len(values) / count), 5), len(values) - 1)
        ends = [2 * values[0] - values[near], 2 * values[-1] - values[-1 - near]]
        inner = values[np.concatenate([ranks, outer, -1 - outer]).clip(max=len(values) - 1)]
        # A step just inside a sharp edge would starve the sliver outside it.
        allowed = np.append(inner[(inner > values[near]) & (inner < values[-1 - near])], ends)
    edges = np.concatenate([[-np.inf], np.unique(allowed.clip(-_FARTHEST, _FARTHEST)), [np.inf]])
    below, lower, upper = totals[np.searchsorted(values, edges)], ndtr(edges), ndtr(-edges)
    seen = (below[None] - below[:, None]).clip(1e-300)
    true = np.where(edges[:, None] > 0, upper[:, None] - upper[None], lower[None] - lower[:, None]).clip(1e-305)
    fits, chosen = seen * np.log(seen / true), [0, len(edges) - 1]
    for _ in range(_MOST_STEPS):
        places = np.setdiff1d(np.arange(len(edges)), chosen)
        after = np.searchsorted(chosen, places)
        starts, stops = np.array(chosen)[after - 1], np.array(chosen)[after]
        gains = fits[starts, places] + fits[places, stops] - fits[starts, stops]
        if not len(gains) or count * gains.max() < evidence:
            break
        chosen = sorted([*chosen, int(places[gains.argmax()])])
    return Histogram(edges[chosen], np.diff(below[chosen]).clip(0) / totals[-1]) if len(chosen) > 2 else None

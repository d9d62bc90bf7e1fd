"""Fitting step functions to weighted points. Steps are placed as in a regression tree (Breiman and others 1984)."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from bluemoon.problems.function.steps import Histogram, Steps, true_chances
from bluemoon.protocols import Array

_LEAST_EVIDENCE = 4.0  # log-likelihood that a step must gain, besides log(axes): noise gains that about once in 20
_MOST_STEPS = 8  # on one axis: they follow a shift of any size to within about 15% of variance
_CANDIDATES = 24  # quantiles at which a step may stand
_LEAST_EXCESS = 1.5  # unusual discrete values in a sample beyond those expected, from which they fail together
_FARTHEST = 37.0
_COARSE = np.array([-np.inf, -4, -2.5, -1.2, 0, 1.2, 2.5, 4, np.inf])  # a quick look, which most idle inputs fail
_APRON_POINTS = 8  # an apron is at least as wide as so many points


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
    may_differ = count * (seen * np.log(seen / true_chances(_COARSE)[:, None])).sum(axis=0) > 0.7 * evidence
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
    for axis, shifted in _shifted_alike(places, weights, jumps).items():
        if found[axis] is None and count * _fit(shifted, places[:, axis], weights) > -evidence:
            found[axis] = shifted
    width = min(_APRON_POINTS / count + 0.3 / max(sum(map(bool, found.values())), 1), 0.7)
    kept = {axis: each if axis in jumps else each.with_aprons(width) for axis, each in found.items() if each}
    return Steps.of(points.shape[1], axes, kept, 0.5 / count)


def _shifted_alike(places: Array, weights: Array, jumps: Mapping[int, Array]) -> dict[int, Histogram]:
    """Discrete inputs with unlike chances, all moved by the one shift that gives as many unusual values as were seen.

    It is the guess for a part that no sample has yet shown failing.
    """
    best, found = _LEAST_EXCESS, dict[int, Histogram]()
    for side in (1, -1):
        firsts = {axis: (side * own)[side * own > 0].min() for axis, own in jumps.items() if (side * own > 0).any()}
        edges = np.array(list(firsts.values()))
        seen = float((weights @ (side * places[:, list(firsts)] > edges)).sum())
        if best < (excess := seen - ndtr(-edges).sum()) and seen < len(edges) - 0.5:
            shift = brentq(lambda shift, edges=edges, seen=seen: ndtr(shift - edges).sum() - seen, 0, 2 * _FARTHEST)
            best, cells = excess, {axis: np.array([-np.inf, side * edge, np.inf]) for axis, edge in firsts.items()}
            found = {axis: Histogram(own, true_chances(own - side * shift)) for axis, own in cells.items()}
    return found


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

"""What a path can be expected to pay, learned from what the paths of a forest did pay (Booth and Hendricks 1984).

    log E[payoff] = log share + c + beta log weight + the sum over the features of f_i(feature i)

Each f_i is piecewise linear. If the features said all about the future, beta would be one. It is lower where the tilt
knows more than they do, and zero for a perfect tilt, whose paths are then never split.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from bluemoon.methods.tilted_splitting.cells import distinct_columns
from bluemoon.methods.tilted_splitting.paths import DISTANCE, STEP, TASTE, Forest
from bluemoon.methods.tilted_splitting.recording import selected
from bluemoon.protocols import Array, Job

_MOST_LOOKS = 8000
_KNOTS_OF_DISTANCE, _MOST_OTHER_KNOTS, _ALL_OTHER_KNOTS = 13, 5, 60
_STRETCHES = 12  # of the distance. In each, a path is taken to tell as much as one look.
# Standard deviations of the prior: of beta about one; of the change in slope at a knot, for the distance and for other
# features; and of the rise between two knots, likewise.
_BETA, _BEND, _OTHER_BEND, _RISE, _OTHER_RISE = 0.15, 1.0, 0.5, 30.0, 2.0
_PRICE = 1.5  # of a parameter, in log-likelihood
_NEGLIGIBLE = 0.2  # the range of a function that is not worth looking up


class AdditiveGuide:
    def __init__(self, constant: float, beta: float, functions: Sequence[tuple[int, Array, Array]]) -> None:
        self._constant = constant
        self._beta = beta
        self._functions = functions
        self._lines = []
        for column, knots, values in functions:
            slopes = np.concatenate([[0], np.diff(values) / np.diff(knots), [0]])
            starts = np.append(values[0], values) - slopes * np.append(knots[0], knots)
            self._lines.append((column, knots.tolist(), starts.tolist(), slopes.tolist()))

    def log_values(self, features: Array, log_weights: Array) -> Array:
        total = self._constant + self._beta * log_weights
        for column, knots, values in self._functions:
            total += np.interp(features[:, column], knots, values)
        return total

    def log_value(self, features: Sequence[float], log_weight: float) -> float:
        total = self._constant + self._beta * log_weight
        for column, knots, starts, slopes in self._lines:
            piece = bisect_right(knots, value := features[column])
            total += starts[piece] + slopes[piece] * value
        return total


def fitted_guide(forest: Forest, flows: Array, level: float, effective_hits: float, job: Job) -> AdditiveGuide | None:
    """By Poisson regression, whose mean is right even though the payoffs are not counts. All payoffs add up to one."""
    looks = forest.looks
    is_wanted = (looks.nearest > level) & (looks.features[:, STEP] >= 0)
    if not flows[is_wanted].any():
        return None
    rows, counts = _balanced(looks.features[:, DISTANCE], is_wanted, flows, effective_hits, job)
    looks, flows = selected(looks, rows), flows[rows] * counts
    log_exposures = looks.log_share + np.log(looks.repeats * counts / forest.count)
    columns = distinct_columns(looks.features, [each for each in range(looks.features.shape[1]) if each != TASTE])
    few = int(np.clip(_ALL_OTHER_KNOTS // max(len(columns), 1), 2, _MOST_OTHER_KNOTS))
    knots = [
        _knots(looks.features[:, each], flows, _KNOTS_OF_DISTANCE if each == DISTANCE else few) for each in columns
    ]
    centre = float(np.average(looks.log_weight, weights=flows))
    blocks = [np.column_stack([np.ones(len(rows)), looks.log_weight - centre])]
    blocks += [_ramps(looks.features[:, each], own) for each, own in zip(columns, knots, strict=True)]
    design = np.hstack(blocks)
    scale = effective_hits
    data, prior = (flows * scale, log_exposures + math.log(scale)), _prior(columns, knots)
    found, loss = _regression(design, *data, prior, job)
    # The other features must pay for their parameters, since a guide that follows noise is worse than none.
    size = 2 + sum(len(own) - 1 for column, own in zip(columns, knots, strict=True) if column <= STEP)
    if size < len(found):
        simple, simple_loss = _regression(design[:, :size], *data, prior[:size, :size], job)
        if simple_loss - loss < _PRICE * (len(found) - size):
            found = np.append(simple, np.zeros(len(found) - size))
    constant = found[0] - found[1] * centre
    functions = []
    first = 2
    for column, own in zip(columns, knots, strict=True):
        values = np.append(0, found[first : first + len(own) - 1].cumsum())
        first += len(own) - 1
        if np.ptp(values) > _NEGLIGIBLE:
            functions.append((column, own, values))
        else:
            constant += values.mean()
    return AdditiveGuide(float(constant), float(found[1]), functions)


def stretches_of(distances: Array, flows: Array) -> Array:
    """Their numbers. They divide the distances of the looks that have paid evenly."""
    paid = distances[flows > 0]
    return (((distances - paid.min()) / (np.ptp(paid) or 1)).clip(0, 1) * (_STRETCHES - 0.01)).astype(int)


def _balanced(distances: Array, is_wanted: Array, flows: Array, effective_hits: float, job: Job) -> tuple[Array, Array]:
    """Some looks, with their weights. Each stretch of the distance weighs the same, however long paths stay in it."""
    rows = np.flatnonzero(is_wanted)
    flows = flows[rows]
    stretches = stretches_of(distances[rows], flows)
    classes = 2 * stretches + (flows > 0)
    sizes = np.bincount(classes)
    chances = np.minimum(_MOST_LOOKS / np.count_nonzero(sizes) / sizes[classes], 1)
    is_kept = job.rng.random(len(rows)) < chances
    # A stretch tells as much as the looks that have paid there, however light they are, and at most as all the hits.
    sums, squares = (np.bincount(stretches, each) for each in (flows, flows**2))
    units = np.where(sums > 0, np.maximum(sums, effective_hits * squares / sums.clip(1e-300)), 1).clip(1e-100)
    return rows[is_kept], (1 / chances / np.where(sums < 1, units.clip(max=1), sums)[stretches])[is_kept]


def _knots(values: Array, flows: Array, count: int) -> Array:
    """Evenly over what the paths that paid have met, and on to what any path has."""
    paid = values[flows > 0]
    inner = np.linspace(paid.min(), paid.max(), count)
    if len(distinct := np.unique(paid)) <= count:
        inner = distinct
    reach = (np.ptp(inner) or np.ptp(values)) / 2
    outer = np.clip([values.min(), values.max()], inner[0] - reach, inner[-1] + reach)
    is_apart = abs(outer - inner[[0, -1]]) > reach / 10
    return np.unique(np.append(inner, outer[is_apart]))


def _ramps(values: Array, knots: Array) -> Array:
    return ((values[:, None] - knots[:-1]) / np.diff(knots)).clip(0, 1)


def _prior(columns: Sequence[int], knots: Sequence[Array]) -> Array:
    """Its precision, for the constant, beta and the rise between each two knots."""
    size = 2 + sum(len(each) - 1 for each in knots)
    precision = np.zeros((size, size))
    precision[0, 0], precision[1, 1] = 1e-6, _BETA**-2
    first = 2
    for column, own in zip(columns, knots, strict=True):
        bend, rise = (_BEND, _RISE) if column == DISTANCE else (_OTHER_BEND, _OTHER_RISE)
        widths = np.diff(own)
        bends = np.diff(np.diag(np.median(widths) / widths), axis=0)
        block = slice(first, first := first + len(widths))
        precision[block, block] = bends.T @ bends / bend**2 + np.eye(len(widths)) / rise**2
    return precision


def _regression(design: Array, counts: Array, offsets: Array, precision: Array, job: Job) -> tuple[Array, float]:
    """With its loss. By Newton's method, from a least-squares fit to the looks that have paid."""
    expected = np.eye(len(precision))[1]
    has_paid = counts > 0
    paid = design[has_paid]
    weighted = paid.T * counts[has_paid]
    targets = np.log(counts[has_paid]) - offsets[has_paid]
    found = np.linalg.solve(weighted @ paid + precision, weighted @ targets + precision @ expected)
    found[0] -= np.logaddexp.reduce(design @ found + offsets) - math.log(counts.sum())

    def loss(point: Array) -> tuple[float, Array]:
        logs = design @ point + offsets
        means = np.exp(logs.clip(max=100))
        return means.sum() - counts @ logs + (point - expected) @ precision @ (point - expected) / 2, means

    value, means = loss(found)
    for _ in range(30):
        job.work += design.size * len(found) * 1e-10 + 3e-4
        slope = design.T @ (counts - means) - precision @ (found - expected)
        step = np.linalg.solve((design.T * means) @ design + precision, slope)
        if step @ slope < 0.1:
            break
        for _ in range(20):
            if (tried := loss(found + step))[0] < value:
                found, (value, means) = found + step, tried
                break
            step /= 2
    return found, value

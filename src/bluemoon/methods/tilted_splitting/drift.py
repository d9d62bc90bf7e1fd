"""A smooth shift of normal draws, for noise that enters a state of many numbers.

A tree would need a cell for each draw and time. Here the shift of each is linear in the features, and all shifts
together are cut down to the few directions that stand out from chance (Gavish and Donoho 2017).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.cells import distinct_columns
from bluemoon.methods.tilted_splitting.laws import Laws
from bluemoon.methods.tilted_splitting.paths import DISTANCE, STEP, TASTE, Cells, Draws
from bluemoon.protocols import Array

_PIECES = {STEP: 20, DISTANCE: 5}  # of the features that do not enter as a straight line
_MOST_ELEMENTS = 2000
_FEWEST_FEATURES = 4  # with which single draws get a drift too


class Drift:
    """Each term is a ramp of one feature, from zero at its start to one after its width."""

    def __init__(self, columns: Array, starts: Array, widths: Array) -> None:
        self._columns = columns
        self._starts = starts
        self._widths = widths
        self.coefficients = np.zeros((len(columns) + 1, 1))

    def terms(self, features: Array) -> Array:
        return np.column_stack([np.ones(len(features)), self._ramps(features)])

    def _ramps(self, features: Array) -> Array:
        ramps = features.take(self._columns, axis=1)
        ramps -= self._starts
        ramps *= 1 / self._widths
        return ramps.clip(0, 1, out=ramps)

    def of(self, features: Array) -> Array:
        shifts = self._ramps(features) @ self.coefficients[1:] + self.coefficients[0]
        return np.nan_to_num(shifts) if math.isnan(shifts.sum()) else shifts


def fitted_drift(features: Array, draws: Draws, weights: Array) -> tuple[Drift, Array] | None:
    """With its value at each draw. None if it gains nothing, or if the steps do not all make the same draws."""
    elements = draws.extras[:, 0].astype(int)
    sizes = np.bincount(elements)
    if sizes.min() < sizes.max() or len(sizes) > _MOST_ELEMENTS:
        return None
    is_used = np.bincount(draws.look, minlength=len(features)) > 0
    features, looks = features[is_used], (is_used.cumsum() - 1)[draws.look]
    columns = distinct_columns(features, [each for each in range(features.shape[1]) if each != TASTE])
    if not columns or (len(sizes) == 1 and len(columns) < _FEWEST_FEATURES):
        return None
    knots = [
        np.unique(np.linspace(features[:, each].min(), features[:, each].max(), _PIECES.get(each, 1) + 1))
        for each in columns
    ]
    drift = Drift(
        np.repeat(columns, [len(each) - 1 for each in knots]),
        np.concatenate([each[:-1] for each in knots]),
        np.concatenate([np.diff(each) for each in knots]),
    )
    terms = drift.terms(features)
    totals, squares = (np.bincount(looks, each) / len(sizes) for each in (weights, weights**2))
    sums = np.bincount(looks * len(sizes) + elements, weights * draws.x, len(terms) * len(sizes)).reshape(
        len(terms), -1
    )
    # The mean shift is judged apart, or it would carry the noise of all the other terms past the test.
    centre, means = totals @ terms / totals.sum(), sums.sum(axis=0) / totals.sum()
    terms -= centre
    # Directions in which the features hardly vary would get wild coefficients, so they are held back.
    sizes_of_axes, axes = np.linalg.eigh((terms.T * totals) @ terms)
    whitening = axes / np.sqrt(sizes_of_axes.clip(0) + 3e-4 * totals.sum())
    variance = max(float(np.average((draws.x - means[elements]) ** 2, weights=weights)), 1)
    noise = math.sqrt(variance * squares.sum() / totals.sum())
    count = float((sizes_of_axes / (sizes_of_axes + 3e-4 * totals.sum())).sum())
    slopes = whitening @ _denoised(whitening.T @ (terms.T @ sums), max(count, 1), noise)
    means = _denoised(means[None], 1, noise / math.sqrt(totals.sum()))[0]
    if not slopes.any() and (len(sizes) == 1 or not means.any()):
        return None
    shifts = (terms @ slopes + means)[looks, elements]
    drift.coefficients = slopes
    drift.coefficients[0] += means - centre @ slopes
    return drift, shifts


def _denoised(matrix: Array, rows: float, noise: float) -> Array:
    """`rows` is how many of them count, and `noise` the standard deviation of an entry."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    edges = ((noise * (math.sqrt(rows) + side * math.sqrt(matrix.shape[1]))) ** 2 for side in (1, -1))
    above, below = ((values**2 - each).clip(0) for each in edges)
    return (left * np.sqrt(above * below) / values.clip(1e-300)) @ right


class DriftingCells:
    """A cell comes with the drift, as a last axis of two."""

    reads_extras = True

    def __init__(self, cells: Cells, drift: Drift) -> None:
        self._cells = cells
        self._drift = drift
        self._last: tuple[Any, list[float]] = None, []

    def of(self, features: Array, extras: Sequence[Any], rows: Array | None = None) -> Array:
        shifts = self._drift.of(features)
        elements = np.minimum(extras[0], shifts.shape[1] - 1).astype(int)
        shifts = shifts[:, elements] if rows is None else shifts[rows[:, None], elements]
        return np.stack(np.broadcast_arrays(self._cells.of(features, extras, rows), shifts), axis=-1)

    def of_one(self, features: Sequence[float], extras: Sequence[float]) -> Any:
        seen, shifts = self._last
        if seen is not features:
            self._last = features, (shifts := self._drift.of(np.array([features]))[0].tolist())
        return self._cells.of_one(features, extras), shifts[min(int(extras[0]), len(shifts) - 1)]


class DriftingLaws:
    """The laws of the cells apply to what is left after the drift."""

    def __init__(self, laws: Laws) -> None:
        self._laws = laws

    def draw(self, cells: Array, a: Any, b: Any, rng: np.random.Generator, shape: tuple[int, ...]) -> Array:
        return cells[..., 1] + self._laws.draw(cells[..., 0].astype(int), a, b, rng, shape)

    def log_ratios(self, cells: Array, x: Array, a: Any, b: Any) -> Array:
        shifts = cells[..., 1]
        return shifts * (x - shifts / 2) + self._laws.log_ratios(cells[..., 0].astype(int), x - shifts, a, b)

    def draw_one(self, cell: Any, a: float, b: float, rng: np.random.Generator) -> float:
        return cell[1] + self._laws.draw_one(cell[0], a, b, rng)

    def log_ratio(self, cell: Any, x: float, a: float, b: float) -> float:
        return cell[1] * (x - cell[1] / 2) + self._laws.log_ratio(cell[0], x - cell[1], a, b)

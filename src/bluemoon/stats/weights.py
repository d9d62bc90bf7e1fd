"""Weights that are given as logarithms."""

from __future__ import annotations

import numpy as np

from bluemoon.protocols import Array


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def normalised(log_weights: Array) -> Array:
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def tempered(log_weights: Array, log_offsets: Array | float = 0.0, wanted: float = 0, step: float = 0.7) -> Array:
    """Normalised weights, flattened just enough that a fit does not chase a few samples.

    The fit then moves part of the way, and the next one starts nearer. `log_offsets` are not flattened. The power of
    the others falls by this `step`, until the `wanted` number of them is effective.
    """
    wanted, power = wanted or min(len(log_weights) / 4, 20), 1.0
    while effective_size(weights := normalised(power * log_weights + log_offsets)) < wanted and power > 1e-4:
        power *= step
    return weights

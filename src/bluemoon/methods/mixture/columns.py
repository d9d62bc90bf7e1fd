"""The tally of one event among many, and what is concluded from it."""

from __future__ import annotations

import math
from dataclasses import replace

from bluemoon.stats.estimate import Estimate, Precision
from bluemoon.stats.tally import Floor
from bluemoon.stats.weighted import PriorKnowledge, WeightedMean

TIE = 0.1  # of the relative error: an event this near its threshold is left undecided, at 100 times the usual cost


def new_column(precision: Precision, certain: Estimate, least_share_of_truth: float) -> WeightedMean:
    least = precision.rel_error * (0.25 if precision.threshold is None else TIE / 2)
    column = WeightedMean(precision, PriorKnowledge(least_hit_share=least_share_of_truth, least_half_width=least))
    column.floor = Floor(math.log(certain.low) - 1e-9 if certain.low else -math.inf, "summing the likeliest cases")
    return column


def concluded(column: WeightedMean, certain: Estimate, clips: bool) -> Estimate:
    """If `clips`, even a converged interval is cut to what is certain."""
    found, precision = column.estimate().reported(), column.precision
    if precision.threshold is not None:
        is_tie = found.high - found.low <= 2 * TIE * precision.rel_error * found.value
        is_below = not found.observed and found.high < precision.threshold
        found = replace(found, converged=found.converged or is_tie or is_below)
    value, low, high = (min(max(each, certain.low), certain.high) for each in (found.value, found.low, found.high))
    return replace(found, value=value, low=low, high=high) if low < high and (clips or not found.converged) else found

"""Distributions from their mean and standard deviation, as engineers' tables give them."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from bluemoon.errors import InvalidInputError, suggestion

_FAMILIES = ("normal", "lognormal", "gumbel", "weibull", "gamma", "uniform")
_POSITIVE = ("lognormal", "weibull", "gamma")
_WEIBULL_SHAPES = 0.02, 1e5  # their deviations are 3e14 and 1.3e-5 times the mean


def from_moments(family: str, mean: float, deviation: float) -> Any:
    if not isinstance(family, str) or (family := family.lower()) not in _FAMILIES:
        raise InvalidInputError(f"from_moments has no family '{family}'.{suggestion(str(family), _FAMILIES)}")
    if not all(isinstance(each, numbers.Real) and math.isfinite(each) for each in (mean, deviation)):
        raise InvalidInputError(f"the mean and the deviation must be numbers, not {mean!r} and {deviation!r}.")
    if deviation <= 0:
        raise InvalidInputError(f"the deviation must be above 0, not {deviation}. For a constant, give the number.")
    if family in _POSITIVE and mean <= 0:
        raise InvalidInputError(f"a {family} distribution has a mean above 0, not {mean}. Choose another family.")
    match family:
        case "normal":
            return stats.norm(mean, deviation)
        case "lognormal":
            variance = math.log1p((deviation / mean) ** 2)
            return stats.lognorm(math.sqrt(variance), scale=mean * math.exp(-variance / 2))
        case "gumbel":
            scale = deviation * math.sqrt(6) / math.pi
            return stats.gumbel_r(mean - np.euler_gamma * scale, scale)
        case "weibull":
            shape = _weibull_shape(deviation / mean)
            return stats.weibull_min(shape, scale=mean / math.gamma(1 + 1 / shape))
        case "gamma":
            return stats.gamma((mean / deviation) ** 2, scale=deviation**2 / mean)
    return stats.uniform(mean - math.sqrt(3) * deviation, math.sqrt(12) * deviation)


def _weibull_shape(variation: float) -> float:
    def excess(shape: float) -> float:
        return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - math.log1p(variation**2)

    try:
        return optimize.brentq(excess, *_WEIBULL_SHAPES)
    except ValueError:
        message = f"no weibull distribution was found whose deviation is {variation:.3g} times its mean. Check both."
        raise InvalidInputError(message) from None

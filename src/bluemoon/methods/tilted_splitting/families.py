"""The five kinds of variate from which every draw of a simulator is made, and how each is tilted.

Four are exponential families with one parameter t, which is zero for the true law. `a` and `b` are the variate's own
parameters. The same formulas serve arrays and single numbers, for which `lib` is NumPy or `math`.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from bluemoon.protocols import Array

_TINY = 1e-300
_EXTREME = 8.0  # the surprise of one draw in some thousands


def _divergence(seen: Any, expected: Any) -> Any:
    return seen * np.log(np.maximum(seen, _TINY) / np.maximum(expected, _TINY)) - seen + expected


class Family(ABC):
    name: str

    def __reduce__(self) -> str:
        return self.name.upper()

    @abstractmethod
    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any: ...

    @abstractmethod
    def log_ratio(self, x: Any, t: Any, a: Any, b: Any, lib: Any) -> Any:
        """Of the tilted density to the true one."""

    @abstractmethod
    def mean(self, t: Array, a: float, b: float) -> Array: ...

    @abstractmethod
    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        """Their sums over draws are all that the likelihood depends on."""

    @abstractmethod
    def gain(self, sums: Any) -> Array:
        """In log-likelihood, of the best t over zero."""

    @abstractmethod
    def best(self, sums: Array, unit: float) -> float:
        """The likeliest t, held back a little where the data are few. `unit` is the weight of one draw."""

    def surprise(self, x: Array, a: Array, b: Array) -> Array:
        return self.gain(self.statistics(x, a, b))

    def is_extreme(self, x: Array, a: Array, b: Array) -> Array:
        return self.surprise(x, a, b) > _EXTREME


class Normal(Family):
    """Standard, and shifted by t."""

    name = "normal"

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        return t + rng.standard_normal(size)

    def log_ratio(self, x: Any, t: Any, a: Any, b: Any, lib: Any) -> Any:
        return t * (x - 0.5 * t)

    def mean(self, t: Array, a: float, b: float) -> Array:
        return t

    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        return [x, np.ones_like(x)]

    def gain(self, sums: Any) -> Array:
        return sums[0] ** 2 / np.maximum(2 * sums[1], _TINY)

    def best(self, sums: Array, unit: float) -> float:
        return float(sums[0] / (sums[1] + unit / 4 + _TINY))


class Gamma(Family):
    """Of shape a, and scaled by exp(t)."""

    name = "gamma"

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        is_exponential = type(a) is float and a == 1
        return lib.exp(t) * (rng.standard_exponential(size) if is_exponential else rng.standard_gamma(a, size))

    def log_ratio(self, x: Any, t: Any, a: Any, b: Any, lib: Any) -> Any:
        return -x * lib.expm1(-t) - a * t

    def mean(self, t: Array, a: float, b: float) -> Array:
        return a * np.exp(t)

    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        return [x, a]

    def gain(self, sums: Any) -> Array:
        return _divergence(sums[1], sums[0])

    def best(self, sums: Array, unit: float) -> float:
        return math.log(max(sums[0], _TINY) / max(sums[1], _TINY)) * float(sums[1] / (sums[1] + unit / 50 + _TINY))


class Poisson(Family):
    """Of mean a times exp(t). That is capped, since a factor that suits a tiny mean may meet a large one."""

    name = "poisson"

    def _factor(self, t: Any, a: Any) -> Any:
        return np.minimum(np.exp(t), 8 + 100 / (a + _TINY))

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        return rng.poisson(a * self._factor(t, a), size)

    def log_ratio(self, x: Any, t: Any, a: Any, b: Any, lib: Any) -> Any:
        factor = self._factor(t, a)
        return x * lib.log(factor) - a * (factor - 1)

    def mean(self, t: Array, a: float, b: float) -> Array:
        return a * self._factor(t, a)

    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        return [x, a]

    def gain(self, sums: Any) -> Array:
        return _divergence(sums[0], sums[1])

    def best(self, sums: Array, unit: float) -> float:
        return _log_factor(sums[0], sums[1], unit)


class Hazard(Poisson):
    """The number of timers that ring while they run down by a in all. A draw is the factor of their hazard."""

    name = "hazard"

    def _factor(self, t: Any, a: Any) -> Any:
        return math.exp(t) if type(t) is float else np.exp(t)

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        return lib.exp(t)


class Binomial(Family):
    """Of a trials with the chance b, whose odds are multiplied by exp(t). The fit is exact if b is constant."""

    name = "binomial"

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        raised = b * lib.exp(t)
        if type(a) is int and a == 1:  # several times as fast
            return 1 * (rng.random(size) < raised / (1 - b + raised))
        return rng.binomial(a, raised / (1 - b + raised), size)

    def log_ratio(self, x: Any, t: Any, a: Any, b: Any, lib: Any) -> Any:
        return x * t - a * lib.log(1 - b + b * lib.exp(t))

    def mean(self, t: Array, a: float, b: float) -> Array:
        return a * b * np.exp(t) / (1 - b + b * np.exp(t))

    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        return [x, a * b, a - x, a * (1 - b)]

    def gain(self, sums: Any) -> Array:
        return _divergence(sums[0], sums[1]) + _divergence(sums[2], sums[3])

    def best(self, sums: Array, unit: float) -> float:
        return _log_factor(sums[0], sums[1], unit) - _log_factor(sums[2], sums[3], unit)


def _log_factor(seen: float, expected: float, unit: float) -> float:
    """What was never seen keeps a chance."""
    return math.log(max(seen, min(expected, unit / 2)) / expected) if expected > _TINY else 0.0


class Uniform(Normal):
    """Programs mostly compare it with thresholds, so it is tilted by a histogram, and has no t.

    Only to divide the states, it counts as a normal variate with the same rank.
    """

    name = "uniform"

    def draw(self, t: Any, a: Any, b: Any, rng: np.random.Generator, size: Any, lib: Any) -> Any:
        return rng.random(size)

    def statistics(self, x: Array, a: Array, b: Array) -> list[Array]:
        return [(np.log((x + _TINY) / (1 - x)) / 1.7).clip(-3, 3), np.ones_like(x)]

    def surprise(self, x: Array, a: Array, b: Array) -> Array:
        return -np.log(np.minimum(x, 1 - x) + _TINY)


NORMAL, GAMMA, POISSON, BINOMIAL, UNIFORM = Normal(), Gamma(), Poisson(), Binomial(), Uniform()
HAZARD = Hazard()

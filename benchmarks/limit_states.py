"""Limit states with known failure probabilities: for each, its function, its inputs and the probability.

The numbered problems are the public ones of the otbenchmark collection. Their values were recomputed in
closed form or by quadrature, because some of the listed ones are off by up to 7%.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.signal import lfilter
from scipy.stats import bernoulli, binom, expon, gamma, norm, poisson, uniform

from bluemoon import from_moments
from bluemoon.protocols import Array

ROOT2 = np.sqrt(2)
PLANE = {"a": norm(), "b": norm()}


def many(count: int, distribution: Any) -> dict[str, Any]:
    return {f"x{n}": distribution for n in range(count)}


def four_branches(a: Array, b: Array) -> Array:
    bowl = 3 + 0.1 * (a - b) ** 2
    return np.minimum(bowl - abs(a + b) / ROOT2, 7 / ROOT2 - abs(a - b))


def paraboloid(x0: Array, **rest: Array) -> Array:
    return 0.1 * sum(x**2 for x in rest.values()) - 4.5 - x0


PROBLEMS = {
    "four-branches": (four_branches, PLANE, 2.2227951e-3),
    "rp25-intersection": (lambda a, b: np.maximum(a**2 - 8 * b + 16, b - 16 * a + 32), PLANE, 4.1485663e-5),
    "rp28-scales": (lambda a, b: a * b - 146.14, {"a": norm(78064, 11710), "b": norm(0.0104, 0.00156)}, 1.4532e-7),
    "rp54-exponentials": (lambda **x: sum(x.values()) - 8.951, many(20, expon()), gamma(20).cdf(8.951)),
    "rp63-paraboloid": (paraboloid, many(100, norm()), 3.7694e-4),
    "rp111-four-corners": (lambda a, b: 12.5 - abs(a * b), PLANE, 8.0351e-7),
    "linear-100": (lambda **x: 5 - sum(x.values()) / 10, many(100, norm()), norm.sf(5)),
    "far-tail": (lambda a, b: 10 - (a + b) / ROOT2, PLANE, norm.sf(10)),
    "certain": (lambda a, b: a - 5000, PLANE, 1.0),
}


# The rest have been misleading, or stand for costly functions. Those named rp are from TNO's reliability challenge.


def columns(inputs: dict[str, Array]) -> Array:
    return np.column_stack(list(inputs.values()))


def union(*chances: float) -> float:
    """Of independent events."""
    return float(-np.expm1(np.log1p(-np.array(chances)).sum()))


def mean_over(distribution: Any, function: Callable[[Array], Array]) -> float:
    """By the trapezoidal rule in normal numbers, which is exact to many digits for smooth functions."""
    grid = np.linspace(-8, 12, 4001)
    values = np.where(grid > 0, distribution.isf(norm.sf(grid)), distribution.ppf(norm.cdf(grid)))
    return float(np.trapezoid(norm.pdf(grid) * function(values), grid))


def shaft(rpm: Array, stress: Array) -> Array:
    """It resonates within 2 rpm of 3,350, a margin in rpm. Its other margin is a ratio."""
    return np.minimum(abs(rpm - 3350) - 2, 1 - stress / 5)


def anchors(**inputs: Array) -> Array:
    """It fails if all five anchors slip, a margin in newtons, or if the beam yields."""
    slips, strains = np.split(columns(inputs), [5], axis=1)
    return np.minimum(1e6 * (1.2 - slips.min(axis=1)), 5 - strains.sum(axis=1) / 3**0.5)


def oscillator(mass: Array, k1: Array, k2: Array, reach: Array, force: Array, length: Array) -> Array:
    """Its frequency is NaN where the springs are negative, 11 deviations out."""
    frequency = np.sqrt((k1 + k2) / mass)
    return 3 * reach - abs(2 * force / (k1 + k2) * np.sin(frequency * length / 2))


def first_passage(**noise: Array) -> Array:
    """White noise shakes a 1 Hz oscillator with 5% damping for 20 s, which must stay within four final deviations."""
    angle = 0.04 * np.pi
    poles = np.poly(np.exp(angle * (-0.05 + np.array([1j, -1j]) * (1 - 0.05**2) ** 0.5))).real
    deviation = np.linalg.norm(lfilter([1], poles, np.eye(1, len(noise))))
    return 4 - abs(lfilter([1], poles, columns(noise))).max(axis=1) / deviation


def lognormal(mean: float, deviation: float) -> Any:
    return from_moments("lognormal", mean, deviation)


BAR, LOAD = lognormal(100, 10), from_moments("gumbel", 40, 4)
SPRINGS = {"mass": norm(1, 0.05), "k1": norm(1, 0.1), "k2": norm(0.1, 0.01), "reach": norm(0.5, 0.05)}

# The values for the oscillator and the first passage were sampled, to 0.5%.
HARD = {
    "critical-speed": (
        shaft,
        {"rpm": norm(3000, 100), "stress": norm()},
        union(norm.sf(3.48) - norm.sf(3.52), norm.sf(5)),
    ),
    "anchors": (anchors, many(8, norm()), union(norm.sf(1.2) ** 5, norm.sf(5))),
    "count-and-noise": (
        lambda count, noise: 32 - count - noise,
        {"count": poisson(3), "noise": norm()},
        sum(poisson.pmf(count, 3) * norm.sf(32 - count) for count in range(80)),
    ),
    "binomial-tail": (lambda count: 24.5 - count, {"count": binom(100, 0.01)}, binom.sf(24, 100, 0.01)),
    "tiny-chance": (lambda broken: 0.5 - broken, {"broken": bernoulli(1e-20)}, 1e-20),
    "root-of-strength": (
        lambda strength, load: 100 * np.sqrt(strength) - load,
        {"strength": norm(30, 3), "load": norm(300, 45)},
        mean_over(norm(30, 3), lambda strength: norm.sf(100 * strength**0.5, 300, 45)),
    ),
    "oscillator": (oscillator, SPRINGS | {"force": norm(0.6, 0.1), "length": norm(1, 0.2)}, 9.13e-6),
    "first-passage": (first_passage, many(1000, norm()), 7.26e-3),
    "six-of-thirty": (lambda **x: 6 - sum(x.values()), many(30, bernoulli(0.01)), binom.sf(5, 30, 0.01)),
    "parallel-10": (lambda **x: 1 - columns(x).min(axis=1), many(10, norm()), norm.sf(1) ** 10),
    "twenty-bars": (
        lambda load, **bars: columns(bars).min(axis=1) - load,
        {"load": LOAD} | many(20, BAR),
        mean_over(LOAD, lambda load: -np.expm1(20 * BAR.logsf(load))),
    ),
}

COSTLY = {
    "four-branches": PROBLEMS["four-branches"],
    "rp8": (
        lambda x0, x1, x2, x3, wind, snow: x0 + 2 * (x1 + x2) + x3 - 5 * (wind + snow),
        many(4, lognormal(120, 12)) | {"wind": lognormal(50, 10), "snow": lognormal(40, 8)},
        7.8979e-4,
    ),
    "rp14": (
        lambda limit, width, force, span, torque: limit - 32 * np.hypot(force * span / 4, torque) / (np.pi * width**3),
        {
            "limit": uniform(70, 10),
            "width": norm(39, 0.1),
            "force": from_moments("gumbel", 1500, 350),
            "span": norm(400, 0.1),
            "torque": norm(250e3, 35e3),
        },
        7.7285e-4,
    ),
    "rp22": (lambda a, b: 2.5 + (a - b) ** 2 / 10 - (a + b) / ROOT2, PLANE, 4.2073e-3),
    "rp25": PROBLEMS["rp25-intersection"],
    "rp28": PROBLEMS["rp28-scales"],
    "rp53": (
        lambda a, b: 2 + np.sin(2.5 * a) - (b - 1) * (4 + a * a) / 20,
        {"a": norm(1.5), "b": norm(2.5)},
        3.132e-2,
    ),
    "rp107": (lambda **x: 5 * 10**0.5 - sum(x.values()), many(10, norm()), norm.sf(5)),
    "rp111": PROBLEMS["rp111-four-corners"],
}

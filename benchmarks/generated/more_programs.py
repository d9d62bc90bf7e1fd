"""Simulators from fields that the method was not developed on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import optimize, stats

from generated.programs import Arrays, Case


def dam() -> Case:
    """Exponential inflows, uniform releases. By Lundberg's formula, since the lower end is too far to matter."""
    rate = optimize.brentq(lambda r: -math.expm1(-3 * r) / (3 * r) / (1 - r) - 1, 0.01, 0.99)
    levels = Arrays(
        lambda n, rng: np.zeros(n), lambda x, rng: x + rng.exponential(size=len(x)) - rng.uniform(0, 3, len(x))
    )
    return Case(levels, {"margin": lambda x: 55 - x, "avoid": lambda x: x < -50}, (1 - rate) * math.exp(-55 * rate))


def allele() -> Case:
    """A harmful allele takes over a population of 120, in the model of Wright and Fisher."""

    def share(count: Any) -> Any:
        return 0.9 * count / (120 - 0.1 * count)

    counts = np.arange(1, 120)
    kernel = stats.binom.pmf(counts, 120, share(counts)[:, None])
    exact = np.linalg.solve(np.eye(119) - kernel, share(counts) ** 120)[0]
    copies = Arrays(lambda n, rng: np.ones(n, int), lambda x, rng: rng.binomial(120, np.minimum(share(x), 1)))
    return Case(copies, {"margin": lambda x: 120 - x, "avoid": lambda x: x == 0}, float(exact))


def buckets() -> Case:
    """One of 16 buckets gets 20 of 48 keys. By inclusion and exclusion."""

    def table(rng: Any) -> Iterator[int]:
        loads = dict.fromkeys(range(16), 0)
        for _ in range(48):
            loads[int(rng.integers(16))] += 1
            yield 20 - max(loads.values())

    return Case(table, {}, 16 * stats.binom.sf(19, 48, 1 / 16))


def two_beams() -> Case:
    """Either of two beams sways too far within 60 steps, one slowly and the other in jerks. By quadrature."""
    keeps, limits = np.array([0.95, 0.3]), np.array([20.2, 7.15])

    def alone(keep: float, limit: float) -> float:
        x, weights = (limit * each for each in np.polynomial.legendre.leggauss(300))
        means, values = keep * np.append(x, 0), np.zeros(301)
        for _ in range(60):
            values = stats.norm.sf(limit - means) + stats.norm.pdf(x, means[:, None]) * weights @ values[:-1]
        return float(values[-1])

    beams = Arrays(lambda n, rng: np.zeros((n, 2)), lambda x, rng: keeps * x + rng.standard_normal(x.shape))
    keywords = {"margin": lambda x: (limits - x).min(axis=1), "max_steps": 60}
    return Case(beams, keywords, sum(map(alone, keeps, limits)))


def _any_of(count: int, up: float, down: float, top: int, steps: int) -> float:
    kernel = np.diag([up] * top, 1) + np.diag([down] * (top - 1) + [0], -1)
    return -math.expm1(
        count * math.log1p(-np.linalg.matrix_power(kernel + np.diag(1 - kernel.sum(axis=1)), steps)[0, top])
    )


def ports() -> Case:
    """One of the four like buffers of a switch overflows within 40 slots."""

    def frame(rng: Any) -> Iterator[int]:
        buffers = [0] * 4
        for _ in range(40):
            for port, chance in enumerate(rng.random(4)):
                buffers[port] = max(buffers[port] + int(chance < 0.1) - int(chance > 0.5), 0)
            yield 13 - max(buffers)

    return Case(frame, {}, _any_of(4, 0.1, 0.5, 13, 40))


def cells() -> Case:
    """One of the 20 like cells of a battery gets too hot within 30 cycles."""

    def step(heat: Any, rng: Any) -> Any:
        return np.maximum(heat + rng.choice([1, 0, -1], heat.shape, p=[0.1, 0.4, 0.5]), 0)

    pack = Arrays(lambda n, rng: np.zeros((n, 20), int), step)
    return Case(pack, {"margin": lambda heat: 13 - heat.max(axis=1), "max_steps": 30}, _any_of(20, 0.1, 0.5, 13, 30))


CASES = {each.__name__: each for each in (dam, allele, buckets, two_beams, ports, cells)}

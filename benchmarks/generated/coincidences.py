"""Simulators that fail when several draws of one step are unusual together, in any of many steps."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import stats

from generated.programs import Arrays, Case, k_of_n


def _any_step(chances: Any) -> float:
    return float(-np.expm1(np.log1p(-np.asarray(chances)).sum()))


def blackout() -> Case:
    """In one hour of three days, the load exceeds what the generators that are up can give."""
    means = 100 + 10 * np.sin(np.arange(72) * math.pi / 12)

    def days(rng: Any) -> Iterator[float]:
        for mean in means:
            yield 10 * (20 - rng.binomial(20, 0.01)) - rng.normal(mean, 8)

    down = np.arange(21)[:, None]
    hourly = (stats.binom.pmf(down, 20, 0.01) * stats.norm.sf(10 * (20 - down), means, 8)).sum(axis=0)
    return Case(days, {}, _any_step(hourly))


def false_trip() -> Case:
    """Four of six sensors give a false alarm in the same one of 40 scans."""

    def shift(rng: Any) -> Iterator[int]:
        for _ in range(40):
            yield 4 - sum(rng.random() < 5e-4 for _ in range(6))

    return Case(shift, {}, _any_step([stats.binom.sf(3, 6, 5e-4)] * 40))


def gusts() -> Case:
    """Eight loads, of which some relieve the others, add up to too much in one of 200 storms."""
    arms = np.array([3, -2, 2, -1, 1, 1, -1, 0.5])
    mast = Arrays(lambda n, rng: np.zeros(n), lambda x, rng: rng.normal(size=(len(x), 8)) @ arms)
    keywords = {"margin": lambda moment: 7 * math.hypot(*arms) - moment, "max_steps": 200}
    return Case(mast, keywords, _any_step([stats.norm.sf(7)] * 200))


def interlocks() -> Case:
    """A tank fills, or a spark, a leak and a failed fan meet in one step. The margin shows only the level."""

    def step(level: Any, rng: Any) -> Any:
        count = len(level)
        explodes = (rng.random(count) < 1e-4) & (rng.normal(size=count) > 3.5) & (rng.exponential(size=count) > 9)
        return np.where(explodes, 100.0, level + rng.exponential(size=count))

    keywords = {"margin": lambda level: 78 - level, "max_steps": 30}
    explosion = _any_step([1e-4 * stats.norm.sf(3.5) * math.exp(-9)] * 30)
    return Case(Arrays(lambda n, rng: np.zeros(n), step), keywords, stats.gamma.sf(78, 30) + explosion)


def servers() -> Case:
    """Four of six servers are down on one of 30 nights. Most are mended within a day."""

    def month(rng: Any) -> Iterator[int]:
        down = [False] * 6
        for _ in range(30):
            down = [rng.random() < (0.2 if each else 3e-4) for each in down]
            yield 4 - sum(down)

    return Case(month, {}, k_of_n(6, 4, 3e-4, 0.8, 30))


def barriers() -> Case:
    """A stock runs out, or a hazard gets through seven barriers. The margin shows only the stock."""
    chances = 0.02, 0.01, 0.05, 0.003, 0.02, 0.01, 0.04

    def season(rng: Any) -> Iterator[float]:
        stock = 90
        for _ in range(20):
            stock -= rng.poisson(2)
            if rng.random() < chances[0] and rng.random() > 1 - chances[1] and rng.random() < chances[2]:  # noqa: SIM102
                if rng.random() > 1 - chances[3] and rng.random() < chances[4]:  # noqa: SIM102
                    if rng.random() > 1 - chances[5] and rng.random() < chances[6]:
                        yield 0
            yield stock

    return Case(season, {}, stats.poisson.sf(89, 40) + 20 * math.prod(chances))


def frames() -> Case:
    """Over six of the 24 symbols of one of 50 frames are wrong. Now and then the channel is noisier for a while."""
    rates, moves = np.array([2e-4, 6e-3]), np.array([[0.999, 0.001], [0.4, 0.6]])

    def step(x: Any, rng: Any) -> Any:
        is_noisy = rng.random(len(x)) < moves[x[:, 0], 1]
        return np.column_stack([is_noisy, (rng.random((len(x), 24)) < rates[1 * is_noisy, None]).sum(axis=1)])

    fails = stats.binom.sf(6, 24, rates)
    exact = sum(np.linalg.matrix_power(moves * (1 - fails), each)[0] @ moves @ fails for each in range(50))
    channel = Arrays(lambda n, rng: np.zeros((n, 2), int), step)
    return Case(channel, {"margin": lambda x: 7 - x[:, 1], "max_steps": 50}, float(exact))


def landslide() -> Case:
    """A slope creeps too far, or slides on a day of many tremors and much rain. The margin shows only the creep."""

    def month(rng: Any) -> Iterator[float]:
        creep = 0.0
        for _ in range(30):
            creep += rng.normal(1, 0.5)
            tremors, rain = rng.poisson(0.2), rng.lognormal(1, 0.5)
            yield 0 if tremors >= 6 and rain > 20 else 47.5 - max(creep, 0)

    slide = stats.poisson.sf(5, 0.2) * stats.lognorm.sf(20, 0.5, scale=math.e)
    # The chance that the creep passes its limit and then falls back is under 0.1% of the answer.
    return Case(month, {}, stats.norm.sf(17.5 / 0.5 / math.sqrt(30)) + _any_step([slide] * 30))


CASES = {
    each.__name__: each for each in (blackout, false_trip, gusts, interlocks, servers, barriers, frames, landslide)
}

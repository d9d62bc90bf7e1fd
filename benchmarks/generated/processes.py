"""Models in SimPy whose delays are drawn long before they end."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, stats

from generated.programs import Case


def _first_passage(ups: Any, downs: Any, time: float) -> float:
    """Of a birth and death process, from its lowest state to beyond its highest."""
    rates = np.diag(ups, 1) + np.diag(np.append(downs, 0), -1)
    return float(linalg.expm(time * (rates - np.diag(rates.sum(axis=1))))[0, -1])


def workshop(machines: int = 4, life: float = 3000, days: float = 30) -> Case:
    """All machines are down at once. Each draws its life when it is repaired."""
    import simpy

    def mission(rng: Any) -> Iterator[int]:
        env, state = simpy.Environment(), {"up": machines}

        def machine() -> Iterator[Any]:
            while True:
                yield env.timeout(rng.exponential(life))
                state["up"] -= 1
                yield env.timeout(rng.exponential(5))
                state["up"] += 1

        for _ in range(machines):
            env.process(machine())
        while env.peek() < days:
            env.step()
            yield state["up"]

    down = np.arange(machines)
    return Case(mission, {}, _first_passage((machines - down) / life, down[1:] / 5, days))


def long_workshop() -> Case:
    """The mission lasts as long as 200 repairs, so the lives must be nearly the same."""
    return workshop(3, 1e5, 1000)


def fleet() -> Case:
    """Six of eight trucks wait for two mechanics. Some four break down in an ordinary season."""
    import simpy

    def season(rng: Any) -> Iterator[int]:
        env = simpy.Environment()
        mechanics = simpy.Resource(env, 2)

        def truck() -> Iterator[Any]:
            while True:
                yield env.timeout(rng.exponential(400))
                with mechanics.request() as turn:
                    yield turn
                    yield env.timeout(rng.exponential(1))

        for _ in range(8):
            env.process(truck())
        while env.peek() < 200:
            env.step()
            yield 6 - mechanics.count - len(mechanics.queue)

    down = np.arange(6)
    return Case(season, {}, _first_passage((8 - down) / 400, np.minimum(down[1:], 2), 200))


def lamps() -> Case:
    """Five of six unlike lamps with Weibull lives are out within a year. They are counted monthly."""
    import simpy

    scales = np.array([60.0, 70, 80, 90, 100, 110])

    def year(rng: Any) -> Iterator[int]:
        env = simpy.Environment()
        lives = [env.timeout(scale * rng.weibull(2.5)) for scale in scales]
        for month in range(1, 13):
            env.run(until=month)
            yield 5 - sum(each.processed for each in lives)

    out = stats.weibull_min.cdf(12, 2.5, scale=scales)
    return Case(year, {}, out.prod() * (1 + ((1 - out) / out).sum()))


def spares() -> Case:
    """A pump runs out of its three cold spares. One fitter mends the broken ones, in a time of gamma distribution."""
    import simpy

    def year(rng: Any) -> Iterator[int]:
        env = simpy.Environment()
        good, broken = simpy.Container(env, init=4), simpy.Container(env)

        def pump() -> Iterator[Any]:
            while True:
                yield env.timeout(rng.exponential() / 2e-3)
                yield good.get(1) & broken.put(1)

        def fitter() -> Iterator[Any]:
            while True:
                yield broken.get(1)
                yield env.timeout(rng.gamma(2, 0.25))
                yield good.put(1)

        env.process(pump())
        env.process(fitter())
        while env.peek() < 365:
            env.step()
            yield good.level

    # A state counts the phases of repair that are still to be done.
    rates = 2e-3 * np.eye(9, k=2) + 4 * np.eye(9, k=-1)
    rates[7:] = 0
    return Case(year, {}, float(linalg.expm(365 * (rates - np.diag(rates.sum(axis=1))))[0, 7:].sum()))


CASES = {each.__name__: each for each in (workshop, long_workshop, fleet, lamps, spares)}

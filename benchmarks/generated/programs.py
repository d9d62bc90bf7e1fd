"""Simulators written in Python, each with its exact answer."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse, stats
from scipy.sparse.linalg import spsolve


class Case(NamedTuple):
    simulator: Any
    keywords: dict[str, Any]
    exact: float


class Arrays(NamedTuple):
    initial: Callable[..., Any]
    step: Callable[..., Any]


def _gamblers_ruin(up: float, top: int) -> float:
    odds = (1 - up) / up
    return (odds - 1) / (odds**top - 1)


def double_well() -> Case:
    """A particle crosses a barrier before it falls back. By quadrature of the integral equation of these steps."""
    dt, spread = 0.002, math.sqrt(2 * 0.05 * 0.002)

    def moved(x: Any) -> Any:
        return x - 4 * x * (x * x - 1) * dt

    x = np.linspace(-1, 0.9, 1901)[:-1] + 0.0005
    kernel = stats.norm.pdf(x, moved(np.append(x, -0.9))[:, None], spread) * 0.001
    values = np.linalg.solve(np.eye(len(x)) - kernel[:-1], stats.norm.sf(0.9, moved(x), spread))
    well = Arrays(lambda n, rng: np.full(n, -0.9), lambda x, rng: moved(x) + spread * rng.standard_normal(len(x)))
    return Case(well, {"margin": lambda x: 0.9 - x, "avoid": lambda x: x <= -1}, float(kernel[-1] @ values))


def river() -> Case:
    """Rain falls on ten reaches of a river, and the last floods on day 30. Its level is then normal."""
    flow, covariance = 0.55 * np.eye(10) + 0.4 * np.eye(10, k=1), np.zeros((10, 10))
    for _ in range(30):
        covariance = flow.T @ covariance @ flow + np.eye(10)
    limit = 6.5 * math.sqrt(covariance[-1, -1])

    def step(x: Any, rng: Any) -> Any:
        return np.column_stack([x[:, 0] + 1, x[:, 1:] @ flow + rng.normal(size=(len(x), 10))])

    def margin(x: Any) -> Any:
        return np.where(x[:, 0] < 30, np.maximum(limit - x[:, -1], 0.1), limit - x[:, -1])

    return Case(Arrays(lambda n, rng: np.zeros((n, 11)), step), {"margin": margin, "max_steps": 30}, stats.norm.sf(6.5))


def vibration() -> Case:
    """A noisy signal leaves a band on either side, at any of 400 steps. By quadrature."""
    limit = 7 / math.sqrt(1 - 0.81)
    x, weights = (limit * each for each in np.polynomial.legendre.leggauss(300))
    kernel = stats.norm.pdf(x, 0.9 * np.append(x, 0)[:, None]) * weights
    leaves = stats.norm.sf(limit - 0.9 * np.append(x, 0)) + stats.norm.cdf(-limit - 0.9 * np.append(x, 0))
    values = np.zeros(len(x) + 1)
    for _ in range(400):
        values = leaves + kernel @ values[:-1]
    signal = Arrays(lambda n, rng: np.zeros(n), lambda x, rng: 0.9 * x + rng.standard_normal(len(x)))
    return Case(signal, {"margin": lambda x: limit - abs(x), "max_steps": 400}, float(values[-1]))


def outbreak() -> Case:
    """Each case infects a Poisson number of others, until 150 are ill at once."""
    counts = np.arange(1, 150)
    kernel = stats.poisson.pmf(counts, 0.9 * counts[:, None])
    exact = np.linalg.solve(np.eye(149) - kernel, stats.poisson.sf(149, 0.9 * counts))[0]
    cases = Arrays(lambda n, rng: np.ones(n, int), lambda x, rng: rng.poisson(0.9 * x))
    return Case(cases, {"margin": lambda x: 150 - x, "avoid": lambda x: x == 0}, float(exact))


def k_of_n(units: int, most: int, fails: float, repairs: float, steps: int) -> float:
    kernel = np.zeros((units + 1, units + 1))
    for down in range(most):
        stay, new = (
            stats.binom.pmf(range(down + 1), down, 1 - repairs),
            stats.binom.pmf(range(units - down + 1), units - down, fails),
        )
        kernel[down] = np.convolve(stay, new)
    kernel[most:, most:] = np.eye(units + 1 - most)
    return float(np.linalg.matrix_power(kernel, steps)[0, most:].sum())


def pumps() -> Case:
    """Five of twelve pumps are down on one of 100 days."""

    def step(down: Any, rng: Any) -> Any:
        return np.where(down, rng.random(down.shape) > 0.5, rng.random(down.shape) < 5e-4)

    keywords = {"margin": lambda down: 5 - down.sum(axis=1), "max_steps": 100}
    return Case(Arrays(lambda n, rng: np.zeros((n, 12), bool), step), keywords, k_of_n(12, 5, 5e-4, 0.5, 100))


def untiltable() -> Case:
    """A walk that draws only for some of its paths at a time, so that it can only be split."""

    def step(x: Any, rng: Any) -> Any:
        for parity in (rows := x % 2 == 0), ~rows:
            x[parity] += np.where(rng.random(parity.sum()) < 0.3, 1, -1)
        return x

    walk = Arrays(lambda n, rng: 1 + rng.integers(2, size=n), step)
    exact = _gamblers_ruin(0.3, 25) * (1 + (1 + 7 / 3)) / 2
    return Case(walk, {"margin": lambda x: 25 - x, "avoid": lambda x: x == 0}, exact)


def insurer() -> Case:
    """Premiums and claims are exponential, and so is what overshoots either end. exp(-funds / 2) is a martingale."""

    def year(rng: Any) -> Iterator[float]:
        funds = 50.0
        while funds < 80:
            funds += 2 * rng.exponential() - rng.exponential()
            yield funds

    return Case(year, {}, (math.exp(-25) - math.exp(-40) / 2) / (2 - math.exp(-40) / 2))


def tandem() -> Case:
    """The second of two queues overflows before both are empty. The margin hides the first, which is the slower."""

    def busy_period(rng: Any) -> Iterator[int]:
        first, second = 1, 0
        while first or second:
            rates = np.array([1.0, 2.5 * (first > 0), 4.0 * (second > 0)])
            event = rng.choice(3, p=rates / rates.sum())
            first, second = first + (event == 0) - (event == 1), second + (event == 1) - (event == 2)
            yield 18 - second

    first, second = (each.ravel() for each in np.indices((90, 19)))
    rates = np.array([first < 89, 2.5 * (first > 0), 4.0 * (second > 0)]) * ((first + second > 0) & (second < 18))
    rates /= rates.sum(axis=0).clip(1e-9)
    kernel = sparse.diags_array([rates[0, :-19], rates[1, 18:], rates[2, 1:]], offsets=[19, -18, -1])
    return Case(busy_period, {}, spsolve((sparse.eye_array(len(first)) - kernel).tocsc(), 1.0 * (second == 18))[19])


def lightning() -> Case:
    """A store fills, or lightning strikes and a fire burns it down a while later. The two weigh about the same."""

    def season(rng: Any) -> Iterator[int]:
        level, burns_for = 1, 0
        while level > 0:
            if rng.random() < 2e-13:
                for burns_for in range(5):  # noqa: B007
                    yield 35 - level
                yield 0
            level += 1 if rng.random() < 0.3 else -1
            yield 35 - level

    kernel = (1 - 2e-13) * (0.3 * np.eye(34, k=1) + 0.7 * np.eye(34, k=-1))
    return Case(season, {}, np.linalg.solve(np.eye(34) - kernel, 2e-13 + 0.3 * np.eye(34)[-1])[0])


def guards() -> Case:
    """A crack grows through a wall, or a surge gets past three guards. The margin shows only the crack."""

    def life(rng: Any) -> Iterator[float]:
        crack = 0.0
        for _ in range(40):
            crack += rng.gamma(0.5, 2.0)
            if rng.random() < 0.01 and rng.random() < 1e-3 and rng.normal() > 4 and rng.exponential() < 2e-3:
                yield -1.0
            yield 130 - crack

    surge = 0.01 * 1e-3 * stats.norm.sf(4) * -math.expm1(-2e-3)
    return Case(life, {}, stats.gamma.sf(65, 20) + 40 * surge)


def big_claim() -> Case:
    """One of 30 Pareto claims is huge. The sum's tail is its two-term expansion, whose error is below 1e-4."""

    def year(rng: Any) -> Iterator[float]:
        total = 0.0
        for _ in range(30):
            total += rng.pareto(3.0)
            yield 10_000 - total

    return Case(year, {}, 30 * (10_001 - 29 * 0.5) ** -3)


def desk() -> Case:
    """A queue in SimPy overflows within one busy period."""
    import simpy

    def busy_period(rng: Any) -> Iterator[int]:
        env = simpy.Environment()
        server = simpy.Resource(env)

        def job() -> Iterator[Any]:
            with server.request() as request:
                yield request
                yield env.timeout(rng.exponential(0.4))

        def source() -> Iterator[Any]:
            while True:
                env.process(job())
                yield env.timeout(rng.exponential(1.0))

        env.process(source())
        env.run(1e-12)
        while server.count or server.queue:
            env.step()
            yield 25 - server.count - len(server.queue)

    return Case(busy_period, {}, _gamblers_ruin(0.4 / 1.4, 25))


def crews() -> Case:
    """Five of eight machines are down at once within 200 hours, by Gillespie's method with one uniform number."""

    def mission(rng: Any) -> Iterator[int]:
        now, down = 0.0, 0
        while True:
            fails, repairs = (8 - down) * 2e-3, min(down, 2) * 1.0
            now += rng.exponential(1 / (fails + repairs))
            if now > 200:
                return
            down += 1 if rng.random() * (fails + repairs) < fails else -1
            yield 5 - down

    rates = np.diag((8 - np.arange(5)) * 2e-3, 1) + np.diag([1.0, 2, 2, 2, 0], -1)
    return Case(mission, {}, linalg.expm(200 * (rates - np.diag(rates.sum(axis=1))))[0, 5])


def stack_up() -> Case:
    """A plain function, with no steps: the sum of 40 tolerances is too large."""

    def assembly(rng: Any) -> float:
        return 7 * math.sqrt(40) - sum(stats.norm.rvs(size=20, random_state=rng)) - sum(rng.normal() for _ in range(20))

    return Case(assembly, {}, stats.norm.sf(7))


CASES = {
    each.__name__: each
    for each in (
        *(double_well, river, vibration, outbreak, pumps, untiltable),
        *(insurer, tandem, lightning, guards, big_claim, desk, crews, stack_up),
    )
}

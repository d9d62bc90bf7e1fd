"""Learned mixtures on Abilene, against exact costs. Usage: mixture.py [PART [REPEATS [PLOT]]]

PART is `costs`, `saving`, `coverage` or `all`. PLOT names a file for the regret
of `costs`, and needs matplotlib.
"""

from __future__ import annotations

import csv
import sys
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from common import goal, print_table
from known import EXTERNAL, NO_EXTERNAL
from scipy.optimize import linprog, minimize

import bluemoon
from bluemoon.methods.mixture.sampler import MixtureSampler
from bluemoon.methods.mixture.similarity import groups, similarity
from bluemoon.problems.network.check import loaded_network
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.search import FlowSearch
from bluemoon.protocols import Array, CancellationToken, Job
from bluemoon.readers.network.assembly import Settings
from bluemoon.run.workers import Threads
from bluemoon.stats.estimate import Estimate, Precision

ROUNDS = 80_000
NETWORKS = EXTERNAL / "networks"
DEMANDS = NETWORKS / "abilene-demands.csv"
EXACT_FILES: dict[str, tuple[str, dict[str, Any]]] = {
    "abilene-exact": ("abilene-links", {}),
    "abilene-exact-1e-5": ("abilene-links", {"failure_probability": 1e-5}),
    "abilene-directed-exact": ("abilene-directed-links", {"directed": True}),
}


class Objective(NamedTuple):
    name: str
    threshold: float | None
    paper: tuple[float, ...]  # its reductions: the best, and then by group


# Liu, Xie and Lui (2021) give no thresholds. Without one, the simulation cost is the largest relative variance.
OBJECTIVES = {
    "sum of variances": Objective("sum-variance", None, (0.378, 0.251, 0.236, 0.264, 0.378)),
    "simulation cost, no target": Objective("simulation-cost", None, (0.616, 0.357, 0.551, 0.399, 0.616)),
    "simulation cost, target 99.9%": Objective("simulation-cost", 1e-3, (0.616, 0.357, 0.551, 0.399, 0.616)),
}


class Abilene:
    def __init__(self) -> None:
        network = loaded_network(NETWORKS / "abilene-links.csv", DEMANDS, Settings())
        self.everyone, job = np.arange(len(network.flows)), Job(np.random.default_rng(1))
        oracle = FlowOracle(network, self.everyone, lambda name: Threads(1, CancellationToken()))
        self.search = search = FlowSearch(oracle, job)
        # The list ends where that of a run does, so that the proposals are no better than a user's.
        search.list_likeliest(lambda: bool((search.rest <= 0.1 * search.listed).all()))
        search.ready(self.everyone, np.inf)
        causes = len(oracle.chances)
        self.profiles = (np.arange(1 << causes)[:, None] >> np.arange(causes) & 1).astype(bool)
        self.masses = oracle(self.profiles, job) * np.exp(oracle.log_probabilities(self.profiles))[:, None]

    def sets(self) -> dict[str, Array]:
        """All flows, and the largest group found within each of their bounds on ξ."""
        xi = similarity(self.search.proposals(self.everyone).ratios(self.profiles))
        found = {f"ξ ≤ {most}": groups(xi, most)[0] for most in (100, 200, 300)}
        apart = np.where((xi >= 1000) | np.eye(len(xi), dtype=bool), xi, np.inf)
        found["1000 ≤ ξ ≤ 5000"] = groups(apart, 5000)[0]
        return {"all": self.everyone} | {name: np.array(group) for name, group in found.items()}


class Flows:
    """Some flows with their proposals, and the exact variance of each under any mixture of those."""

    def __init__(self, abilene: Abilene, flows: Array) -> None:
        self.arms = abilene.search.proposals(flows)
        self.uniform = np.full(len(flows), 1 / len(flows))
        rows = abilene.masses[:, flows].any(axis=1)
        self._ratios, self._masses = self.arms.ratios(abilene.profiles[rows]), abilene.masses[rows][:, flows]
        self._means = self._masses.sum(axis=0)

    def costs(self, weights: Array, objective: Objective) -> Array:
        """The terms of which the objective is the largest."""
        return self._terms(objective) @ ((1 / (self._ratios @ weights)) @ self._masses - self._means**2)

    def own_relative_variances(self) -> Array:
        return (self._masses / self._ratios).sum(axis=0) / self._means**2 - 1

    def optimum(self, objective: Objective) -> float:
        """A lower bound by convexity, shown to be within 0.2% of a cost that is attained."""
        count, unit = len(self.uniform), self.costs(self.uniform, objective).max()
        loads, last = self._masses @ self._terms(objective).T / unit, np.eye(count + 1)[-1]
        # The search may use the slopes of the likelier profiles alone. The bound uses all.
        likely = np.flatnonzero(self._masses.max(axis=1) > 1e-9 * self._means.min())

        def slopes(weights: Array, rows: Any) -> Array:
            ratios = self._ratios[rows]
            return np.column_stack([loads[rows].T @ (ratios / (ratios @ weights)[:, None] ** 2), np.ones(len(loads.T))])

        weights = minimize(
            lambda x: (x[-1], last),
            np.append(self.uniform, 1.0),
            jac=True,
            method="SLSQP",
            bounds=[(1e-12, None)] * (count + 1),
            constraints=[
                {"type": "eq", "fun": lambda x: x[:-1].sum() - 1, "jac": lambda _: 1 - last},
                {
                    "type": "ineq",
                    "fun": lambda x: x[-1] - self.costs(x[:-1], objective) / unit,
                    "jac": lambda x: slopes(x[:-1], likely),
                },
            ],
            options={"maxiter": 300, "ftol": 1e-9},
        ).x[:-1]
        weights /= weights.sum()
        costs, tangents = self.costs(weights, objective) / unit, slopes(weights, slice(None))
        bound = linprog(last, -tangents, -costs - tangents[:, :-1] @ weights, [1 - last], [1.0]).fun
        assert costs.max() <= 1.002 * bound, (costs.max(), bound)
        return float(bound * unit)

    def mixture(self, objective: str | None, threshold: float | None, seed: int) -> Iterator[MixtureSampler]:
        """Yields one sampler again and again, with one more round each time."""
        job, unknown = Job(np.random.default_rng(seed)), Estimate(0.0, 0.0, 1.0, "exact", False)
        events = dict.fromkeys(range(len(self.uniform)), (Precision(0.1, 0.95, threshold), unknown))
        sampler = MixtureSampler(self.arms, events, objective, job)
        while True:
            yield sampler
            before = sampler.count
            while sampler.count == before:
                sampler.add(sampler.draw(sampler.batch_size, job))

    def learned(self, objective: Objective, seed: int) -> Array:
        """Rows of rounds and cost. A batch that would pass `ROUNDS` does not count."""
        curve = [(0, 0.0)]
        for mixture in self.mixture(objective.name, objective.threshold, seed):
            if mixture.count > ROUNDS:
                break
            if mixture.count >= min(1.1 * curve[-1][0], ROUNDS):
                curve.append((mixture.count, self.costs(mixture.learner.weights, objective).max()))
        return np.array(curve[2:])

    def samples_to_converge(self, seed: int) -> int:
        return next(mixture.count for mixture in self.mixture(None, None, seed) if mixture.is_done())

    def _terms(self, objective: Objective) -> Array:
        if objective.name == "sum-variance":
            return np.ones((1, len(self._means)))
        return np.diag((self._means - (objective.threshold or 0.0)) ** -2.0)


def cost_rows(abilene: Abilene, repeats: int, regrets: dict[str, dict[str, Array]]) -> Iterator[list[Any]]:
    sets = {name: Flows(abilene, flows) for name, flows in abilene.sets().items()}
    for title, objective in OBJECTIVES.items():
        for (name, flows), paper in zip(sets.items(), objective.paper, strict=True):
            best, uniform = flows.optimum(objective), flows.costs(flows.uniform, objective).max()
            curves = np.array([flows.learned(objective, seed) for seed in range(repeats)])
            regrets.setdefault(title, {})[name] = curves.mean(axis=0) / [1, best] - [0, 1]
            mean, worst = curves[:, -1, 1].mean(), curves[:, -1, 1].max()
            yield [
                title,
                f"{name} ({len(flows.uniform)})",
                f"{mean / best - 1:.1%}",
                f"{worst / best - 1:.2%}: {goal(worst <= 1.05 * best)}",
                f"{1 - mean / uniform:.1%}",
                f"{1 - best / uniform:.1%}",
                f"{paper:.1%}: {goal(1 - mean / uniform > paper)}",
            ]


def saving_rows(abilene: Abilene, repeats: int) -> Iterator[list[Any]]:
    flows, objective = Flows(abilene, abilene.everyone), OBJECTIVES["simulation cost, no target"]
    alone = [Flows(abilene, flow[None]) for flow in abilene.everyone]
    per_variance = (1.96 / 0.1) ** 2
    counts = {
        "by exact variances": (
            per_variance * flows.own_relative_variances().sum(),
            per_variance * np.mean([flows.learned(objective, seed)[-1, 1] for seed in range(repeats)]),
        ),
        "drawn until the run stops": (
            np.mean([sum(flow.samples_to_converge(seed) for flow in alone) for seed in range(repeats)]),
            np.mean([flows.samples_to_converge(seed) for seed in range(repeats)]),
        ),
    }
    for name, (apart, together) in counts.items():
        yield [name, f"{apart:,.0f}", f"{together:,.0f}", f"{apart / together:.1f}"]


def coverage_row(file: str, method: str, repeats: int) -> list[str]:
    links, settings = EXACT_FILES[file]
    rows = csv.DictReader((NETWORKS / f"{file}.csv").read_text().splitlines())
    exact = {(row["source"], row["target"]): float(row["probability"]) for row in rows}
    # The files have nine digits, and the directed one leaves out profiles with over six failures.
    short, covered, seconds = 1.7e-8 if settings.get("directed") else 0.0, [], []
    for seed in range(repeats):
        started = time.perf_counter()
        results = bluemoon.network_risk(
            NETWORKS / f"{links}.csv", DEMANDS, method=method, seed=seed, workers=1, **settings
        )
        seconds.append(time.perf_counter() - started)
        for result in results:
            (low, high), truth = result.interval, exact[result.source, result.target]
            covered.append(low <= truth * (1 + 1e-8) + short and truth * (1 - 1e-8) <= high)
    share = sum(covered) / len(covered)
    return [
        file,
        method,
        f"{share:.1%}: {goal(share >= 0.93)}",
        f"{np.median(seconds):.2f}",
        f"{max(seconds):.2f}: {goal(max(seconds) <= 5)}",
    ]


def plot(regrets: dict[str, dict[str, Array]], file: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure((13, 4), layout="constrained")
    for axes, (title, curves) in zip(figure.subplots(1, len(regrets), sharey=True), regrets.items(), strict=True):
        for name, curve in curves.items():
            axes.loglog(*curve.T, label=name)
        axes.axhline(0.05, color="grey", linestyle=":", label="goal")
        axes.set(title=title, xlabel="rounds", ylabel="regret / optimum")
    figure.axes[0].legend()
    figure.savefig(file)


def main(part: str = "all", repeats: str = "", file: str = "") -> None:
    if part not in ("costs", "saving", "coverage", "all"):
        raise SystemExit(__doc__)
    if not NETWORKS.is_dir():
        raise SystemExit(NO_EXTERNAL)
    abilene, regrets = Abilene(), dict[str, dict[str, Array]]()
    if part in ("costs", "all"):
        print_table(
            ["Objective", "Flows", "Over optimum", "Worst seed", "Reduction", "Best possible", "Paper"],
            cost_rows(abilene, int(repeats or 5), regrets),
        )
        if file:
            plot(regrets, file)
    if part in ("saving", "all"):
        print_table(
            ["Samples for ±10%", "One run per flow", "One mixture", "Ratio"], saving_rows(abilene, int(repeats or 5))
        )
    if part in ("coverage", "all"):
        print_table(
            ["File", "Method", "Coverage", "Median seconds", "Slowest"],
            (coverage_row(name, method, int(repeats or 100)) for name in EXACT_FILES for method in ("auto", "mixture")),
        )


if __name__ == "__main__":
    main(*sys.argv[1:])

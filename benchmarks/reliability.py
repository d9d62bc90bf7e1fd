"""Coverage on limit_states.py, and calls beside OpenTURNS. Usage: reliability.py [SEEDS [FEWER_SEEDS]]

A method's own error bar can be too small, so calls are scaled by the error that is measured over the seeds. The
hard problems and OpenTURNS get the fewer seeds.
"""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import openturns as ot
from common import goal, print_table
from limit_states import HARD, PROBLEMS

import bluemoon as bm
from bluemoon.results import FunctionResult

MOST_CALLS = {"four-branches": 5_000, "linear-100": 12_000}


@functools.cache
def ours(name: str, seeds: int) -> list[FunctionResult]:
    limit_state, inputs, _ = (PROBLEMS | HARD)[name]
    return [bm.failure_probability(limit_state, inputs, seed=seed) for seed in range(seeds)]


def covers(result: FunctionResult, exact: float) -> bool:
    return result.interval is not None and result.interval[0] <= exact <= result.interval[1]


def coverage_rows(problems: dict[str, Any], seeds: int) -> Iterator[list[str]]:
    shares = []
    for name, (_, _, exact) in problems.items():
        results = ours(name, seeds)
        share, calls = np.mean([covers(each, exact) for each in results]), [each.calls for each in results]
        shares += [share] if exact < 1 else []  # a certain event is always covered, and would flatter the pool
        ratio = np.mean(np.array([each.estimate for each in results])) / exact
        yield [name, f"{exact:.3g}", f"{ratio:.3f}", f"{share:.1%}", f"{np.median(calls):,.0f}", f"{max(calls):,}"]
    pooled = float(np.mean(shares))
    yield ["pooled, if not certain", "", "", f"{pooled:.1%} (93%: {goal(pooled >= 0.93)})", "", ""]


def levelled(algorithm: Any, samples: int) -> float:
    """With so many samples for each level, and no early stop."""
    algorithm.setMaximumOuterSampling(samples // 100)
    algorithm.setBlockSize(100)
    algorithm.setMaximumCoefficientOfVariation(0.0)
    algorithm.run()
    return float(algorithm.getResult().getProbabilityEstimate())


def subset(event: Any, samples: int) -> float:
    return levelled(ot.SubsetSampling(event), samples)


def cross_entropy(event: Any, samples: int) -> float:
    return levelled(ot.StandardSpaceCrossEntropyImportanceSampling(event, 0.25), samples)


def nais(event: Any, samples: int) -> float:
    return levelled(ot.NAIS(event, 0.25), samples)


def form_then_sampling(event: Any, samples: int) -> float:
    solver = ot.AbdoRackwitz()
    # Off the origin, where a symmetric limit state has no slope.
    solver.setStartingPoint(event.getAntecedent().getRealization())
    form = ot.FORM(solver, event)
    form.run()
    return levelled(ot.PostAnalyticalImportanceSampling(form.getResult()), samples)


Method = Callable[[Any, int], float]
PEERS: dict[str, list[tuple[str, Method, int]]] = {
    "four-branches": [
        ("subset sampling", subset, 10_000),
        ("cross-entropy", cross_entropy, 2_000),
        ("NAIS", nais, 1_000),
        ("FORM, then sampling", form_then_sampling, 2_000),
    ],
    "linear-100": [
        ("subset sampling", subset, 2_000),
        ("cross-entropy", cross_entropy, 5_000),
        ("FORM, then sampling", form_then_sampling, 2_000),
    ],
}


def peer(name: str, method: Method, samples: int, seed: int) -> tuple[float, int]:
    """The estimate and the calls. Both problems have standard normal inputs."""
    (limit_state, inputs, _), calls = PROBLEMS[name], 0

    def margins(points: Any) -> Any:
        nonlocal calls
        calls += len(points)
        return limit_state(**dict(zip(inputs, np.asarray(points).T, strict=True)))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(len(inputs), 1, func_sample=margins)
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(len(inputs))))
    return method(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0), samples), calls


def calls_row(name: str, label: str, runs: list[tuple[Any, int]], most: int | None = None) -> list[str]:
    estimates, calls = np.array(runs).T
    ratios = estimates / PROBLEMS[name][2]
    error = 1.96 * np.sqrt(np.mean((ratios - 1) ** 2))
    # Our tuning does not shrink with the precision, so our calls are never scaled down.
    needed = calls.mean() * max((error / 0.1) ** 2, most is not None)
    verdict = "" if most is None else f" ({most:,}: {goal(needed <= most)})"
    return [name, label, f"{calls.mean():,.0f}", f"{ratios.mean():.3f}", f"±{error:.1%}", f"{needed:,.0f}{verdict}"]


def calls_rows(seeds: int, peer_seeds: int) -> Iterator[list[str]]:
    for name, most in MOST_CALLS.items():
        yield calls_row(name, "bluemoon", [(each.estimate, each.calls) for each in ours(name, seeds)], most)
        for label, method, samples in PEERS[name]:
            runs = [peer(name, method, samples, seed) for seed in range(peer_seeds)]
            yield calls_row(name, f"OpenTURNS {label}", runs)


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    peer_count = int(sys.argv[2]) if len(sys.argv) > 2 else count
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    for chosen, seeds in ((PROBLEMS, count), (HARD, peer_count)):
        columns = ["Problem", "Exact", "Mean / exact", "Coverage", "Median calls", "Most calls"]
        print_table(columns, coverage_rows(chosen, seeds))
    print_table(
        ["Problem", "Method", "Calls", "Mean / exact", "True error at 95%", "Calls to ±10%"],
        calls_rows(count, peer_count),
    )

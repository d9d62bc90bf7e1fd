"""Calls and coverage with a surrogate, beside OpenTURNS's active learning. Usage: surrogate.py [SEEDS [PEER_SEEDS]]

OpenTURNS gets the function on standard normal numbers, a first design like ours, its U criterion, subset sampling on
its surrogate, and its default of 100 further calls at most. Its interval is its own for the surrogate's error, widened
by that of the subset sampling.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
from common import goal, print_table
from limit_states import COSTLY
from openturns import experimental

import bluemoon as bm
from bluemoon.problems.function.inputs import Inputs

MOST_CALLS, MEDIAN_GOAL, FOUR_BRANCHES_GOAL = 600, 250, 150
PEER_LEVEL_SAMPLES = 5000


class Run(NamedTuple):
    estimate: float
    low: float
    high: float
    calls: int
    has_converged: bool


def ours(name: str, seed: int) -> Run:
    limit_state, inputs, _ = COSTLY[name]
    result = bm.failure_probability(limit_state, inputs, max_calls=MOST_CALLS, seed=seed)
    return Run(result.estimate, *result.interval, result.calls, result.status == "converged")


def peer(name: str, seed: int) -> Run:
    (limit_state, given, _), calls = COSTLY[name], 0
    inputs, size = Inputs(given), len(given)

    def margins(points: Any) -> Any:
        nonlocal calls
        calls += len(points)
        return limit_state(**dict(zip(given, inputs.from_normal(np.asarray(points)).T, strict=True)))[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(size, 1, func_sample=margins)
    event = ot.ThresholdEvent(ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(size))), ot.Less(), 0.0)
    design = ot.LHSExperiment(ot.Normal([0.0] * size, [2.5] * size), size + 10).generate()
    kernel, trend = ot.MaternModel([3.0] * size, 2.5), ot.ConstantBasisFactory(size).build()
    fitter = ot.GaussianProcessFitter(design, function(design), kernel, trend)
    sampler = ot.SubsetSampling(event)
    learner = experimental.ActiveLearningReliabilityAlgorithm(
        fitter, sampler, experimental.ActiveLearningUFunction(0.0, 2.0)
    )
    learner.setConvergenceCriterion(learner.ACTIVE_LEARNING)
    learner.setBlockSize(1000)
    learner.setMaximumOuterSampling(PEER_LEVEL_SAMPLES // 1000)
    learner.setMaximumCoefficientOfVariation(0.0)
    learner.setSimulationAlgorithmSeed(seed)
    try:
        learner.run()
    except (TypeError, RuntimeError):  # so it reports a failure of its own
        return Run(0.0, 0.0, 0.0, calls, False)
    result = learner.getResult()
    half, spread = result.getConfidenceLength(0.95) / 2, result.getProbabilityConfidenceInterval()
    ends = spread.getLowerBound()[0] - half, spread.getUpperBound()[0] + half
    return Run(result.getProbabilityEstimate(), *ends, calls, learner.getHasConverged())


def cells(runs: list[Run], exact: float) -> list[str]:
    done = [run for run in runs if run.has_converged]
    held = sum(run.low <= exact <= run.high for run in done)
    worst = max((run.estimate / exact for run in done), key=lambda ratio: abs(ratio - 1), default=np.nan)
    return [f"{np.median([run.calls for run in runs]):.0f}", f"{len(done)} of {len(runs)}", str(held), f"{worst:.2f}"]


def rows(seeds: int, peer_seeds: int) -> Iterator[list[str]]:
    medians = {}
    for name, (_, _, exact) in COSTLY.items():
        runs = [ours(name, seed) for seed in range(seeds)]
        medians[name] = np.median([run.calls for run in runs])
        yield [name, "bluemoon", *cells(runs, exact)]
        if peer_seeds:
            yield [name, "OpenTURNS", *cells([peer(name, seed) for seed in range(peer_seeds)], exact)]
    for label, calls, most in (
        ("median", np.median(list(medians.values())), MEDIAN_GOAL),
        ("four-branches", medians["four-branches"], FOUR_BRANCHES_GOAL),
    ):
        yield [label, "goal", f"{calls:.0f} ({most}: {goal(calls <= most)})", "", "", ""]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 50
    ot.Log.Show(ot.Log.NONE)
    ot.TBB.Disable()
    columns = ["Problem", "Tool", "Median calls", "Converged", "Intervals that hold", "Worst / exact"]
    print_table(columns, rows(count, int(sys.argv[2]) if len(sys.argv) > 2 else 5))

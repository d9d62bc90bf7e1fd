"""The two examples of Troffaes, Fetz and Oberguggenberger (2018), and the tandem queue. Usage: bounds.py [SEEDS]

The tandem queue runs as a whole process, on a fifth of the seeds.
"""

from __future__ import annotations

import functools
import json
import math
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from common import goal, print_table
from known import EXAMPLES
from scipy.stats import norm

import bluemoon as bm
from bluemoon.protocols import Array


class Example(NamedTuple):
    event: Callable[[Array], Array]
    side: str  # the bound that they seek
    exact: float


def three_intervals(x: Array) -> Array:
    return ((x >= -4) & (x <= -3)) | (abs(x) <= 1) | ((x >= 3.1) & (x <= 4.7))


PAPER = {
    "1, upper": Example(three_intervals, "upper", 0.548853),
    "2, lower": Example(lambda x: abs(x) >= 1, "lower", 0.479500),
}
START, TRUE_PEAK, FALSE_PEAK = {"t": 6}, 0.0, 3.6494
MOST_CALLS = 20_000
TANDEM = [sys.executable, "-m", "bluemoon", "bounds", str(EXAMPLES / "tandem.prism"), "-p", "P=? [ q2>0 U q2=CAP ]"]
TANDEM += ["-c", "CAP=12,arrival=2.5..3.5,service2=5..7", "--json", "--workers", "1", "--state-graph", "off"]
TANDEM_EXACT = {"lower": 3.838e-10, "upper": 7.928e-7}


def solved(name: str, seeds: int, **options: Any) -> list[Any]:
    event, distributions = PAPER[name].event, lambda t: {"x": norm(t, math.sqrt(2))}
    return [bm.expectation_bounds(event, distributions, {"t": (-7, 7)}, seed=seed, **options) for seed in range(seeds)]


def sought(name: str, bounds: list[Any]) -> list[Any]:
    return [getattr(each, PAPER[name].side) for each in bounds]


def errors(name: str, bounds: list[Any]) -> Array:
    return np.array([each.estimate for each in sought(name, bounds)]) / PAPER[name].exact - 1


@functools.cache
def ours(name: str, seeds: int) -> list[Any]:
    return solved(name, seeds, start=START, rel_error=0.05)


def default_row(name: str, seeds: int) -> list[str]:
    bounds = ours(name, seeds)
    results, off = sought(name, bounds), abs(errors(name, bounds))
    calls = [each.calls for each in results]
    others = [both.calls - own for both, own in zip(bounds, calls, strict=True)]
    return [
        name,
        f"{(off <= 0.05).sum()} of {seeds}: {goal(off.max() <= 0.05)}",
        f"{off.max():.1%}",
        f"{np.mean([each.interval[0] <= PAPER[name].exact <= each.interval[1] for each in results]):.0%}",
        f"{np.median(calls):,.0f}",
        f"{max(calls):,}: {goal(max(calls) <= MOST_CALLS)}",
        f"{max(others):,}",
    ]


@functools.cache
def plain(name: str, seeds: int) -> list[Any]:
    return solved(name, seeds, start=START, estimator="reweighted", repetitions=1, samples=1000)


def ending(result: Any) -> str:
    how, at = result.diagnostics["endings"][0], result.at["t"]
    if how != "fixed point":
        return str(how)
    return "optimum" if abs(at - TRUE_PEAK) < 1 else "false peak" if abs(at - FALSE_PEAK) < 1 else "elsewhere"


ENDINGS = ("optimum", "false peak", "elsewhere", "cycle", "unsettled")


def plain_row(name: str, seeds: int) -> list[Any]:
    counts = Counter(map(ending, sought(name, plain(name, seeds))))
    return [name, *(counts[each] for each in ENDINGS), (abs(errors(name, plain(name, seeds))) <= 0.05).sum()]


def cycle_rows(seeds: int) -> Iterator[list[Any]]:
    """The first cycle that goes from peak to peak."""
    for result in sought("1, upper", plain("1, upper", seeds)):
        trace = result.diagnostics["trace"]
        if ending(result) == "cycle" and abs(trace[-1]["at"]["t"] - trace[-1]["sampled"]["t"]) > 2:
            for number, step in enumerate(trace, 1):
                values = step["sampled"]["t"], step["at"]["t"], step["estimate"]
                yield [result.seed, number, *(f"{value:.4f}" for value in values)]
            return


def double_loop_rows(name: str, seeds: int) -> Iterator[list[str]]:
    """With the samples for ±5% at one point, and with those for the error that the default really has."""

    def true_error(bounds: list[Any]) -> float:
        return 1.96 * math.sqrt(np.mean(errors(name, bounds) ** 2))

    def row(label: str, bounds: list[Any]) -> list[str]:
        calls = np.median([each.calls for each in sought(name, bounds)])
        return [name, label, f"±{true_error(bounds):.1%}", f"{calls:,.0f}"]

    yield row("default", ours(name, seeds))
    for error in (0.05, true_error(ours(name, seeds))):
        samples = math.ceil((1 / PAPER[name].exact - 1) * (1.96 / error) ** 2)
        bounds = solved(name, seeds, estimator="standard", repetitions=1, samples=samples)
        yield row(f"double loop, {samples:,} samples", bounds)


def tandem(seed: int) -> tuple[float, dict[str, Any]]:
    started = time.perf_counter()
    output = subprocess.run([*TANDEM, "--seed", str(seed)], capture_output=True, check=True).stdout
    return time.perf_counter() - started, json.loads(output)["results"][0]


def tandem_rows(seeds: int) -> Iterator[list[str]]:
    seconds, answers = zip(*map(tandem, range(seeds)), strict=True)
    for side, exact in TANDEM_EXACT.items():
        worst = max(abs(each[side]["estimate"] / exact - 1) for each in answers)
        covered = sum(each[side]["interval"][0] <= exact <= each[side]["interval"][1] for each in answers)
        yield [
            f"{side}, {exact:.4g}",
            f"{covered} of {seeds}",
            f"{worst:.1%} (10%: {goal(worst <= 0.1)})",
            f"{np.median(seconds):.1f}",
            f"{max(seconds):.1f} (10: {goal(max(seconds) <= 10)})",
        ]


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print_table(
        ["Example", "Within ±5%", "Worst error", "Coverage", "Median calls", "Most calls", "Most for the other bound"],
        (default_row(name, count) for name in PAPER),
    )
    print_table(
        ["Plain iteration", *map(str.capitalize, ENDINGS), "Within ±5%"], (plain_row(name, count) for name in PAPER)
    )
    print_table(["Seed", "Step", "Sampled at", "Optimum", "Estimate"], cycle_rows(count))
    print_table(
        ["Example", "Method", "True error at 95%", "Median calls"],
        (row for name in PAPER for row in double_loop_rows(name, count)),
    )
    print_table(
        ["Tandem bound", "Covered", "Worst error", "Median seconds, both", "Most seconds"],
        tandem_rows(max(count // 5, 1)),
    )

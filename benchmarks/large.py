"""How often `auto` is right without the state graph, and in what time and memory.

Usage: large.py SUITE [SEEDS] [FIRST_SEED] [CASE...], where SUITE is own, large, generated, longrun, auto or
splitting. The last four run with --state-graph off, since some or all of their models are small enough to solve.

A seed gives the same answer on any machine and any number of cores, so runs get time to finish and all count towards
coverage. With --shared in front, they go side by side with one core each, which takes half as long. The slowest seed of
a case is then run again with all the cores, if that is needed to judge the goal for time.
"""

from __future__ import annotations

import os
import statistics
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from common import command, goal, print_table
from generated import written
from known import Case, available

GOAL_SECONDS, TIME_LIMIT = 20, 120
ROUNDING = 1e-4  # some exact answers have only five digits


class Outcome(NamedTuple):
    seed: int
    converged: bool
    holds: bool
    ratio: float  # of the estimate to the exact answer
    seconds: float
    megabytes: float


def outcome(case: Case, seed: int, *flags: str) -> Outcome:
    run = command(case.model, case.property, *case.flags, *flags, "--time-limit", str(TIME_LIMIT), "--seed", str(seed))
    result = run.result
    low, high = result["interval"]
    holds = low <= case.exact * (1 + ROUNDING) and case.exact <= high * (1 + ROUNDING)
    figures = result["estimate"] / case.exact, run.seconds, run.megabytes
    return Outcome(seed, result["status"] == "converged", holds, *figures)


def row(name: str, runs: list[Outcome], slowest: float) -> list[str]:
    """Coverage counts converged runs only, since the others have very wide intervals."""
    done, seconds = [run for run in runs if run.converged], [run.seconds for run in runs]
    held, ratios = sum(run.holds for run in done), [run.ratio for run in done]
    megabytes, least = max(run.megabytes for run in runs), 0.93 if name == "pooled" else 0.86
    faulty = [run.seed for run in runs if not run.converged or abs(run.ratio - 1) >= 0.25]
    return [
        name,
        f"{len(done)} of {len(runs)}",
        f"{held} of {len(done)}",
        f"{min(ratios):.2f} to {max(ratios):.2f}" if done else "",
        f"{statistics.median(seconds):.1f}, {max(seconds):.1f}",
        f"{megabytes:.0f}",
        goal(not faulty and held >= least * len(runs) and megabytes < 500) + "".join(f", seed {n}" for n in faulty[:5]),
        f"{slowest:.1f}: {goal(slowest < GOAL_SECONDS)}",
    ]


def main(suite: str, seeds: str = "50", first_seed: str = "1000", *names: str, shared: bool = False) -> None:
    folder, pooled, slowest = tempfile.TemporaryDirectory(), [], {}
    cases = written(Path(folder.name), names) if suite == "generated" else available(suite)
    cases = {name: case for name, case in cases.items() if name in names or not names}
    flags = "--state-graph", "auto" if suite in ("own", "large") else "off"

    def measured(name: str) -> list[str]:
        case, numbers = cases[name], range(int(first_seed), int(first_seed) + int(seeds))
        workers = ("--workers", "1") if shared else ()
        with ThreadPoolExecutor(os.cpu_count() if shared else 1) as pool:
            runs = list(pool.map(lambda seed: outcome(case, seed, *flags, *workers), numbers))
        last = max(runs, key=lambda run: run.seconds)
        slowest[name] = (outcome(case, last.seed, *flags) if shared and last.seconds >= GOAL_SECONDS else last).seconds
        pooled.extend(runs)
        return row(name, runs, slowest[name])

    head = ["Case", "Converged", "Held", "Estimate over truth", "Median, most seconds", "MB", "Goals"]
    head.append(f"Slowest within {GOAL_SECONDS} s")
    print_table(head, map(measured, cases))
    print_table(head, [row("pooled", pooled, max(slowest.values()))])


if __name__ == "__main__":
    main(*(word for word in sys.argv[1:] if word != "--shared"), shared="--shared" in sys.argv)

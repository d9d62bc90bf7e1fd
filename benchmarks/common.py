"""What the benchmarks share."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import bluemoon

EXAMPLES = Path(bluemoon.__file__).parent / "examples"
SHARED = Path(__file__).resolve().parents[2] / "shared" / "cases"


def best_rate(work: Callable[[], float], repeats: int = 3) -> float:
    """Units of work a second, at best: other load on the machine can only slow a run down."""
    rates = []
    for _ in range(repeats):
        started = time.perf_counter()
        rates.append(work() / (time.perf_counter() - started))
    return max(rates)


def rebop_rate() -> float:
    """Steps a second of rebop's fastest mode, on the reactions of chemical.prism."""
    from rebop._lib import Gillespie

    molecules, paths = 1000, 2000
    reactions = Gillespie()
    for reactants, products in ((["A", "B"], ["C"]), (["C"], ["D"]), (["D"], ["E"])):
        reactions.add_reaction(1.0, reactants, products)
    reactions.set_init({"A": molecules, "B": molecules})

    def work() -> float:
        for seed in range(paths):
            reactions.run(1e9, 1, {}, seed, sparse=True)
        return 3 * molecules * paths

    return best_rate(work)


def print_table(head: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    print("| " + " | ".join(head) + " |\n" + "|---" * len(head) + "|")
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def goal(met: bool) -> str:
    return "met" if met else "MISSED"

"""What the benchmarks share."""

from __future__ import annotations

import functools
import json
import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bluemoon.engine.lowering.question import Question
from bluemoon.options import Options
from bluemoon.problems.model.check import problem_class
from bluemoon.problems.model.problem import ModelProblem
from bluemoon.protocols import Job, Plain
from bluemoon.readers.study import Study


def best_rate(work: Callable[[], float], repeats: int = 3) -> float:
    """Units of work a second, at best: other load on the machine can only slow a run down."""
    rates = []
    for _ in range(repeats):
        started = time.perf_counter()
        rates.append(work() / (time.perf_counter() - started))
    return max(rates)


def problem_for(model: Path, property: str, constants: dict[str, Any]) -> ModelProblem:
    study = Study(model)
    instance = study.instantiate(constants)
    question = Question.of(instance.model, instance.property(study.select([property])[0]))
    return problem_class(question)(question, Options())


class Finished(NamedTuple):
    results: list[dict[str, Any]]
    seconds: float
    megabytes: float

    @property
    def result(self) -> dict[str, Any]:
        (only,) = self.results
        return only


def command(model: Path, property: str, *flags: str, interrupt_after: float | None = None) -> Finished:
    """One whole process of `bluemoon check`."""
    return process("check", str(model), "-p", property, *flags, interrupt_after=interrupt_after)


def process(*arguments: str, interrupt_after: float | None = None) -> Finished:
    words = [sys.executable, "-m", "bluemoon", *arguments, "--json"]
    started, heeding = time.perf_counter(), functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(words, stdout=subprocess.PIPE, preexec_fn=heeding) as child:
        if interrupt_after is not None:
            time.sleep(interrupt_after)
            os.kill(child.pid, signal.SIGINT)
        output, usage = child.stdout.read(), os.wait4(child.pid, 0)[2]
    seconds = time.perf_counter() - started
    return Finished(json.loads(output)["results"], seconds, usage.ru_maxrss / 1024)


def steps_a_second(paths: Plain) -> float:
    """On one core, in batches of about a million steps."""
    probe = Job(np.random.default_rng(1))
    paths.sample(256, probe)
    count = min(max(256 * 10**6 // (probe.steps + 1), 256), 1 << 15)

    def work() -> float:
        job = Job(np.random.default_rng(1))
        while job.work < 0.2:
            paths.sample(count, job)
        return job.steps

    return best_rate(work)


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

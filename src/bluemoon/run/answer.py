"""Running an estimation under control, and wording it as a result."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from bluemoon.options import Options
from bluemoon.protocols import Problem
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.control import Control
from bluemoon.run.estimation import Estimation
from bluemoon.run.resuming import Record
from bluemoon.stats.estimate import Aim, Estimate

Progress = Callable[[Result], None]


def blank_result(property: str, options: Options) -> Result:
    return Result(property=property, status="invalid", confidence=options.confidence, seed=options.seed)


def filled(blank: Result, method: str, found: Estimate) -> Result:
    return replace(
        blank,
        estimate=found.value,
        interval=(found.low, found.high),
        guarantee=found.guarantee,
        status="converged" if found.converged else "out-of-time" if found.observed else "not-observed",
        method=method,
        warnings=[*found.warnings, *blank.warnings],
        diagnostics=found.diagnostics,
    )


def supervised(
    control: Control,
    run: Callable[[], None],
    so_far: Callable[[float], list[Result]],
    progress: Progress | None,
    clock: Callable[[], float],
) -> list[Result]:
    """`clock` is read on the working thread, and may leave out time that should not count."""
    seconds = 0.0

    def work() -> None:
        nonlocal seconds
        started = clock()
        try:
            run()
        finally:
            seconds = clock() - started

    def tick(elapsed: float) -> None:
        if progress is not None:
            progress(min(so_far(elapsed), key=lambda result: result.status == "converged"))

    control.supervise(work, tick)
    notes = [INTERRUPTED] * control.interrupted
    return [replace(result, warnings=result.warnings + notes) for result in so_far(seconds)]


def answer(
    problem: Problem,
    options: Options,
    aim: Aim,
    blank: Result,
    progress: Progress | None = None,
    clock: Callable[[], float] = time.perf_counter,
) -> Result:
    control, record = Control(options.time_limit), options.store and Record(options.store, blank, aim)
    if record and (stored := record.result()):
        return stored
    estimation = Estimation(problem, options, aim, control, record)

    def so_far(seconds: float) -> list[Result]:
        return [
            replace(filled(blank, *estimation.known()), runs=estimation.runs, steps=estimation.steps, seconds=seconds)
        ]

    (result,) = supervised(control, estimation.run, so_far, progress, clock)
    if record and not control.interrupted:
        record.finish(result)
    return result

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


def answer(
    problem: Problem,
    options: Options,
    aim: Aim,
    blank: Result,
    progress: Progress | None = None,
    clock: Callable[[], float] = time.perf_counter,
) -> Result:
    """`clock` is read on the working thread, and may leave out time that should not count."""
    control, seconds = Control(options.time_limit), 0.0
    estimation = Estimation(problem, options, aim, control)

    def so_far(seconds: float) -> Result:
        return replace(
            filled(blank, *estimation.known()), runs=estimation.runs, steps=estimation.steps, seconds=seconds
        )

    def work() -> None:
        nonlocal seconds
        started = clock()
        try:
            estimation.run()
        finally:
            seconds = clock() - started

    control.supervise(work, (lambda elapsed: progress(so_far(elapsed))) if progress else None)
    result = so_far(seconds)
    return replace(result, warnings=[*result.warnings, INTERRUPTED]) if control.interrupted else result

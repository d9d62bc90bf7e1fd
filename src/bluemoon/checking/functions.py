"""The failure probability, or the mean, of a function of random inputs."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.options import Options, check_whole
from bluemoon.results import FunctionResult, Result
from bluemoon.run.answer import blank_result, filled, supervised
from bluemoon.run.checkpoint import checkpointed
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.run.fingerprints import outline
from bluemoon.run.frugal import FrugalEstimation
from bluemoon.run.workers import workers_for
from bluemoon.stats.estimate import Aim
from bluemoon.systems.functions.calls import CountedFunction, Response
from bluemoon.systems.functions.inputs import Inputs

_OUT_OF_CALLS = "The run stopped at max_calls."


@contextmanager
def counted(
    function: Any, inputs: Inputs, vectorized: bool | None, max_calls: Any, options: Options, *question: Any
) -> Iterator[tuple[CountedFunction, Options]]:
    """`question` is what else a checkpoint must agree in. The options come back with its seed."""
    options.allow("a function of random inputs", ("auto", "monte-carlo", "cross-entropy", "subset"))
    if max_calls is not None:
        max_calls = int(max_calls) if isinstance(max_calls, float) and max_calls.is_integer() else max_calls
        check_whole("max_calls", max_calls, 10, math.inf)

    def identity() -> list[Any]:
        quantiles = inputs.from_normal(np.outer([-2.0, 0.5, 3.0], np.ones(len(inputs.names)))).astype(np.float32)
        return ["function", outline(function), inputs.names, quantiles, *question]

    with checkpointed(options, identity) as opened:
        workers = functools.partial(workers_for, opened, journal="")
        yield CountedFunction(function, inputs.names, vectorized, workers, max_calls), opened


def with_calls(result: Result, function: CountedFunction, calls: int) -> FunctionResult:
    notes = [_OUT_OF_CALLS] * (function.is_exhausted and result.status != "converged")
    return FunctionResult(**vars(replace(result, runs=calls, warnings=result.warnings + notes)), calls=calls)


def answer_function(response: Response, options: Options) -> FunctionResult:
    control, aim, before = (
        Control(options.time_limit),
        Aim(options.rel_error, options.confidence),
        response.function.calls,
    )
    estimation = FrugalEstimation(response, options.method, aim, job_for(options.seed, (0,), control.switch()))

    def so_far(seconds: float) -> list[Result]:
        return [replace(filled(blank_result(response.question, options), *estimation.known()), seconds=seconds)]

    (result,) = supervised(control, estimation.run, so_far, None, time.perf_counter)
    return with_calls(result, response.function, response.function.calls - before)

"""Bounds for a function of random inputs."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from typing import Any

from bluemoon.checking.functions import answer_function, counted, with_calls
from bluemoon.errors import InvalidInputError
from bluemoon.methods.bounds.fixed_point import ESTIMATORS, Iteration, iterate, repeated
from bluemoon.methods.bounds.search import LOWER, UPPER
from bluemoon.methods.bounds.space import Space
from bluemoon.options import Options, check_choice, check_whole
from bluemoon.protocols import Job, Point
from bluemoon.results import INTERRUPTED, Bounds, FunctionResult
from bluemoon.run.answer import blank_result, filled
from bluemoon.run.bounding import Bounding
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.run.frugal import FrugalEstimation
from bluemoon.stats.estimate import Aim, Estimate
from bluemoon.systems.functions.calls import Response
from bluemoon.systems.functions.common_numbers import WIDENINGS, CommonNumbers
from bluemoon.systems.functions.ranged import InputFamily, Proposal, RangedFunction

_TWO_VALUES = "The list for '{}' was taken as two values. For all between them, give a tuple."


@dataclass(frozen=True, kw_only=True)
class Settings:
    correlation: Any = None
    vectorized: bool | None = None
    max_calls: int | None = None
    start: Any = None
    estimator: str = "pooled"
    widening: str | None = None
    samples: int | None = None
    iterations: int | None = None
    repetitions: int | None = None

    def __post_init__(self) -> None:
        check_choice("estimator", self.estimator, ("pooled", *ESTIMATORS))
        check_choice("widening", self.widening, WIDENINGS)
        unused = {
            "pooled": ("widening", "samples", "iterations", "repetitions"),
            "standard": ("widening", "iterations", "start"),
        }
        for name in unused.get(self.estimator, ()):
            if getattr(self, name) is not None:
                raise InvalidInputError(
                    f"the {self.estimator} estimator cannot use {name}. Give estimator='reweighted'."
                )
        for name in ("samples", "iterations", "repetitions"):
            if getattr(self, name) is not None:
                check_whole(name, getattr(self, name), 1, math.inf)


class FunctionBounds:
    def __init__(
        self, function: Any, inputs: Any, parameters: Any, is_limit_state: bool, keywords: dict[str, Any]
    ) -> None:
        own = {name: value for name, value in keywords.items() if name in Settings.__annotations__}
        self._settings = settings = Settings(**own)
        self._options = Options.of(**{"workers": 1} | {k: v for k, v in keywords.items() if k not in own})
        self._space = Space.of(parameters)
        self._family = InputFamily(inputs, settings.correlation, self._space.values)
        question = is_limit_state, repr(self._space.axes), repr(replace(settings, correlation=None, max_calls=None))
        laws = self._family(self._space.centre)
        self._counted = counted(function, laws, settings.vectorized, settings.max_calls, self._options, *question)
        self._is_limit_state = is_limit_state
        self._start = [] if settings.start is None else [self._space.point(settings.start)]
        lists = parameters.items() if isinstance(parameters, dict) else ()
        self._notes = [_TWO_VALUES.format(name) for name, given in lists if isinstance(given, list) and len(given) == 2]

    def answer(self) -> Bounds:
        with self._counted as (self._function, self._options):
            sides = self._pooled() if self._settings.estimator == "pooled" else self._published()
        lower, upper = (replace(side, warnings=self._notes + side.warnings) for side in sides)
        return Bounds(lower=lower, upper=upper, calls=self._function.calls)

    def _response(self, point: Point) -> Response:
        return Response(self._function, self._family(point), self._is_limit_state)

    def _pooled(self) -> list[FunctionResult]:
        function, space, bounding = self._function, self._space, Bounding(self._options)
        most_calls, function.most_calls = function.most_calls, function.most_calls * 0.6
        optima, results = bounding.optima(RangedFunction(self._response, _tuned), space, self._start), []
        shares = function.calls // 2, function.calls - function.calls // 2
        for left, side, share in zip((2, 1), (LOWER, UPPER), shares, strict=True):
            function.most_calls = function.calls + (most_calls - function.calls) / left
            response = self._response(point := optima[side].point)
            result = answer_function(response, bounding.fresh_options(left))
            limits = (0.0, 1.0) if response.is_probability else (-math.inf, math.inf)
            result = replace(result, calls=result.calls + share, runs=result.calls + share)
            results.append(bounding.bound(result, optima[side], side, space.values(point), limits))
        return results

    def _published(self) -> list[FunctionResult]:
        settings, options, space, started = self._settings, self._options, self._space, time.perf_counter()
        if options.method != "auto":
            raise InvalidInputError(f"the {settings.estimator} estimator cannot use a method. Leave it out.")
        control, found, calls = Control(options.time_limit), {LOWER: list[Iteration](), UPPER: []}, {LOWER: 0, UPPER: 0}
        job, start = job_for(options.seed, (0,), control.switch()), [*self._start, space.centre][0]

        def work() -> None:
            for _ in range(settings.repetitions or 10):
                members = space.candidates()[::2]
                common = CommonNumbers(self._response, members, settings.widening, settings.samples or 1000, job)
                for side, iterations in found.items():
                    before = self._function.calls
                    iterations.append(
                        iterate(common, space, settings.estimator, start, side, settings.iterations or 10)
                    )
                    calls[side] += self._function.calls - before

        control.supervise(work)
        blank = blank_result(self._response(start).question, options)
        blank, results = (
            replace(blank, seconds=time.perf_counter() - started, warnings=[INTERRUPTED] * control.interrupted),
            [],
        )
        for side, iterations in found.items():
            at, estimate = start, Estimate(0.0, -math.inf, math.inf, "asymptotic", False)
            if iterations:
                middle, estimate = repeated(iterations, Aim(options.rel_error, options.confidence))
                trace = [{"sampled": space.values(s), "at": space.values(t), "estimate": v} for s, t, v in middle.steps]
                at, estimate = (
                    middle.steps[-1][1],
                    replace(estimate, diagnostics=estimate.diagnostics | {"trace": trace}),
                )
            result = replace(filled(blank, settings.estimator, estimate), at=space.values(at))
            results.append(with_calls(result, self._function, calls[side]))
        return results


def _tuned(response: Response, job: Job) -> Proposal | None:
    weighted = FrugalEstimation(response, "cross-entropy", Aim(0.2, 0.95), job).proposal()
    return None if weighted is None else weighted.points

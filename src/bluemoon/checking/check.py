"""Every property of a study, under every choice of constants."""

from __future__ import annotations

import operator
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bluemoon.checking.problem import ModelProblem
from bluemoon.engine.native import jit
from bluemoon.engine.question import Question
from bluemoon.errors import BluemoonError, UnsupportedError
from bluemoon.model.automata import Kind
from bluemoon.options import Options
from bluemoon.readers.constants import combinations
from bluemoon.readers.study import Instance, Listed, Study
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.answer import Progress, answer, blank_result
from bluemoon.stats.estimate import Aim

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_BETWEEN = " The answer holds for that scheduler, and lies between the minimum and the maximum over all schedulers."
_UNIFORM = "Nondeterminism was resolved uniformly at random." + _BETWEEN
_EAGER = "Edges fired as soon as possible, and ties were broken uniformly at random." + _BETWEEN
_SCHEDULERS = {Kind.MDP: [_UNIFORM], Kind.MA: [_UNIFORM], Kind.PTA: [_EAGER], Kind.STA: [_EAGER]}


class Checker:
    """If `keep_going`, a property that cannot be answered becomes a result that says so, instead of an exception."""

    def __init__(self, study: Study, options: Options, keep_going: bool, progress: Progress | None = None) -> None:
        self._study = study
        self._options = options
        self._keep_going = keep_going
        self._progress = progress

    def results(self, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[Result]:
        chosen = self._study.select(properties)
        for point in combinations(constants):
            instance = self._study.instantiate(point)
            for listed in chosen:
                result = replace(blank_result(listed.text, self._options), name=listed.name, constants=point)
                try:
                    result = self._answer(instance, listed, result)
                except BluemoonError as error:
                    if not self._keep_going:
                        raise
                    status = "unsupported" if isinstance(error, UnsupportedError) else "invalid"
                    result = replace(result, status=status, error=str(error))
                yield result
                if INTERRUPTED in result.warnings:
                    return

    def _answer(self, instance: Instance, listed: Listed, blank: Result) -> Result:
        options, property = self._options, instance.property(listed)
        if property.expectation is not None and options.implied_method not in ("auto", "monte-carlo"):
            message = f"{options.implied_method} is not supported for expected rewards. Use auto or monte-carlo."
            raise UnsupportedError(message, property.position)
        importance = None if options.importance is None else instance.number("--importance", options.importance)
        problem, claim = (
            ModelProblem(Question.of(instance.model, property), importance, options.compose),
            property.claim,
        )
        aim = Aim(options.rel_error, options.confidence, claim.threshold if claim else None, not property.expectation)
        blank = replace(blank, warnings=_SCHEDULERS.get(instance.model.kind, []))
        result = answer(problem, options, aim, blank, self._progress, _clock_without_compiling)
        if claim is None or result.estimate is None or result.status != "converged":
            return result
        return replace(result, verdict=_RELATIONS[claim.relation](result.estimate, claim.threshold))


def _clock_without_compiling() -> float:
    return time.perf_counter() - jit.seconds_compiling()

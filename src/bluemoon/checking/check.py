"""Every property of a study, under every choice of constants."""

from __future__ import annotations

import operator
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

from bluemoon.checking.problem import ModelProblem
from bluemoon.engine.native import jit
from bluemoon.engine.question import Question
from bluemoon.errors import BluemoonError, UnsupportedError
from bluemoon.model.automata import Kind
from bluemoon.model.properties import Claim
from bluemoon.options import Options
from bluemoon.readers.constants import combinations
from bluemoon.readers.prism.statements import Statement
from bluemoon.readers.study import Instance, Study
from bluemoon.results import Result
from bluemoon.run.control import Control
from bluemoon.run.estimation import Estimation
from bluemoon.stats.estimate import Aim, Estimate

Progress = Callable[[Result], None]
_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_UNIFORM_SCHEDULER = (
    "Nondeterminism was resolved uniformly at random. The answer holds for that scheduler, and lies between "
    "the minimum and the maximum over all schedulers."
)


class Checker:
    """If `keep_going`, a property that cannot be answered becomes a result that says so, instead of an exception."""

    def __init__(self, study: Study, options: Options, keep_going: bool, progress: Progress | None = None) -> None:
        self.interrupted = False
        self._study = study
        self._options = options
        self._keep_going = keep_going
        self._progress = progress

    def results(self, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[Result]:
        statements = self._study.select(properties)
        options = self._options
        for point in combinations(constants):
            instance = self._study.instantiate(point)
            for statement in statements:
                blank = Result(
                    property=statement.text,
                    name=statement.name,
                    constants=point,
                    status="invalid",
                    confidence=options.confidence,
                    seed=options.seed,
                )
                try:
                    yield self._answer(instance, statement, blank)
                except BluemoonError as error:
                    if not self._keep_going:
                        raise
                    status = "unsupported" if isinstance(error, UnsupportedError) else "invalid"
                    yield replace(blank, status=status, error=str(error))
                if self.interrupted:
                    return

    def _answer(self, instance: Instance, statement: Statement, blank: Result) -> Result:
        options, question = self._options, Question.of(instance.model, instance.property(statement))
        importance = None if options.importance is None else instance.number("--importance", options.importance)
        claim, control = question.property.claim, Control(options.time_limit)
        aim = Aim(options.rel_error, options.confidence, claim.threshold if claim else None)
        estimation = Estimation(ModelProblem(question, importance, options.compose), options, aim, control)
        notes = [_UNIFORM_SCHEDULER] if instance.model.kind is Kind.MDP else []

        def so_far(seconds: float) -> Result:
            method, found = estimation.known()
            return replace(
                blank,
                estimate=found.value,
                interval=(found.low, found.high),
                guarantee=found.guarantee,
                status="converged" if found.converged else "out-of-time" if found.observed else "not-observed",
                verdict=_verdict(claim, found) if claim else None,
                method=method,
                runs=estimation.runs,
                steps=estimation.steps,
                seconds=seconds,
                warnings=[*found.warnings, *notes],
                diagnostics=found.diagnostics,
            )

        seconds = 0.0

        def work() -> None:
            nonlocal seconds
            started = time.perf_counter() - jit.seconds_compiling()
            try:
                estimation.run()
            finally:
                seconds = time.perf_counter() - jit.seconds_compiling() - started

        progress = self._progress
        control.supervise(work, (lambda elapsed: progress(so_far(elapsed))) if progress else None)
        if control.interrupted:
            self.interrupted = True
            notes.append("Interrupted: this is what was known at that moment.")
        return so_far(seconds)


def _verdict(claim: Claim, found: Estimate) -> bool | None:
    return _RELATIONS[claim.relation](found.value, claim.threshold) if found.converged else None

"""Every property of a study, under every choice of constants."""

from __future__ import annotations

import operator
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from bluemoon.checking.problem import ModelProblem
from bluemoon.engine.native import jit
from bluemoon.engine.question import Question
from bluemoon.errors import BluemoonError, UnsupportedError
from bluemoon.model.automata import Kind
from bluemoon.model.properties import Claim
from bluemoon.options import METHODS, TUNING, Options
from bluemoon.readers.constants import combinations, split_ranges
from bluemoon.readers.study import Instance, Listed, Study
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.answer import Progress, answer, blank_result
from bluemoon.run.checkpoint import checkpointed
from bluemoon.stats.estimate import Aim

_RELATIONS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_BETWEEN = " The answer holds for that scheduler, and lies between the minimum and the maximum over all schedulers."
_UNIFORM = "Nondeterminism was resolved uniformly at random." + _BETWEEN
_EAGER = "Edges fired as soon as possible, and ties were broken uniformly at random." + _BETWEEN
_SCHEDULERS = {Kind.MDP: [_UNIFORM], Kind.MA: [_UNIFORM], Kind.PTA: [_EAGER], Kind.STA: [_EAGER]}


class Checker:
    """If `keep_going`, a property that cannot be answered becomes a result that says so, instead of an exception."""

    def __init__(self, study: Study, options: Options, keep_going: bool, progress: Progress | None = None) -> None:
        options.allow("a model", METHODS, *TUNING, "trace")
        self._study = study
        self._options = options
        self._keep_going = keep_going
        self._progress = progress

    def results(self, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[Result]:
        with self._checkpointed("check", properties, constants):
            yield from self._results(self._study.select(properties), constants)

    @contextmanager
    def _checkpointed(self, command: str, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[None]:
        def identity() -> list[Any]:
            (ranges, fixed), texts = split_ranges(constants), [each.text for each in self._study.select(properties)]
            return [
                command,
                self._study.texts,
                texts,
                combinations(fixed if command == "bounds" else constants),
                ranges,
            ]

        with checkpointed(self._options, identity) as self._options:
            yield

    def _results(self, chosen: Sequence[Listed], constants: Mapping[str, Any]) -> Iterator[Result]:
        interrupted = False
        for point in combinations(constants):
            instance = self._study.instantiate(point)
            blanks = self._blanks(instance, chosen, point)
            answers = self._together if self._options.implied_method == "mixture" else self._in_turn
            for result in answers(instance, chosen, blanks):
                yield result
                interrupted = interrupted or INTERRUPTED in result.warnings
            if interrupted:
                return

    def _blanks(self, instance: Instance, chosen: Sequence[Listed], constants: dict[str, Any]) -> list[Result]:
        notes = _SCHEDULERS.get(instance.model.kind, [])
        return [
            replace(blank_result(each.text, self._options), name=each.name, constants=constants, warnings=notes)
            for each in chosen
        ]

    def _answer(self, instance: Instance, question: Question, blank: Result, options: Options) -> Result:
        importance = None if options.importance is None else instance.number("--importance", options.importance)
        problem, claim = ModelProblem(question, importance, options.compose), question.property.claim
        threshold, is_probability = claim.threshold if claim else None, not question.property.expectation
        aim = Aim(options.rel_error, options.confidence, threshold, is_probability)
        return _judged(answer(problem, options, aim, blank, self._progress, _clock_without_compiling), claim)

    def _in_turn(self, instance: Instance, chosen: Sequence[Listed], blanks: list[Result]) -> Iterator[Result]:
        for listed, blank in zip(chosen, blanks, strict=True):
            try:
                question = self._question(instance, listed)
                result = self._traced(self._answer(instance, question, blank, self._options), question)
            except BluemoonError as error:
                result = self._refused(blank, error)
            yield result
            if INTERRUPTED in result.warnings:
                return

    def _together(self, instance: Instance, chosen: Sequence[Listed], blanks: list[Result]) -> Iterator[Result]:
        from bluemoon.checking.together import answer_together, check_fits_a_mixture

        questions, results = {}, list(blanks)
        for place, listed in enumerate(chosen):
            try:
                check_fits_a_mixture(question := self._question(instance, listed))
                questions[place] = question
            except BluemoonError as error:
                results[place] = self._refused(blanks[place], error)
        if questions:
            asked, own = list(questions.values()), [blanks[place] for place in questions]
            found = answer_together(asked, own, self._options, self._progress, _clock_without_compiling)
            for (place, question), result in zip(questions.items(), found, strict=True):
                results[place] = self._traced(_judged(result, question.property.claim), question)
        yield from results

    def _traced(self, result: Result, question: Question) -> Result:
        if not self._options.trace:
            return result
        from bluemoon.checking.tracing import traced

        return traced(result, question, self._options)

    def _question(self, instance: Instance, listed: Listed) -> Question:
        property, method = instance.property(listed), self._options.implied_method
        if property.expectation is not None and method not in ("auto", "monte-carlo"):
            message = f"{method} is not supported for expected rewards. Use auto or monte-carlo."
            raise UnsupportedError(message, property.position)
        return Question.of(instance.model, property)

    def _refused(self, blank: Result, error: BluemoonError) -> Result:
        if not self._keep_going:
            raise error
        status = "unsupported" if isinstance(error, UnsupportedError) else "invalid"
        return replace(blank, status=status, error=str(error), warnings=[])


def _judged(result: Result, claim: Claim | None) -> Result:
    if claim is None or result.interval is None or result.status != "converged":
        return result
    low, high = (_RELATIONS[claim.relation](end, claim.threshold) for end in result.interval)
    return replace(result, verdict=low) if low == high else result


def _clock_without_compiling() -> float:
    return time.perf_counter() - jit.seconds_compiling()

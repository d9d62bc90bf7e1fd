"""Bounds for the properties of a model. Its ranged constants are dials, so no kernel is compiled for a new point."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.checking.check import Checker
from bluemoon.checking.problem import ModelProblem
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.family import TiltedPaths
from bluemoon.engine.tilted.likelihood import Likelihood, can_be_reweighted
from bluemoon.errors import BluemoonError, InvalidInputError, UnsupportedError
from bluemoon.methods.bounds.search import LOWER, UPPER
from bluemoon.methods.bounds.space import Range, Space
from bluemoon.methods.cross_entropy import CrossEntropy
from bluemoon.methods.pool import Pool, thinned
from bluemoon.model.dials import Dial, refuse_dials, refuse_dials_in_structure, refuse_idle_dials
from bluemoon.options import Options
from bluemoon.protocols import Array, Job, KnownAnswer, Point, Probe
from bluemoon.readers.constants import combinations, split_ranges
from bluemoon.readers.study import Instance, Listed
from bluemoon.results import INTERRUPTED, Bounds, Result
from bluemoon.run.bounding import Bounding
from bluemoon.run.control import Control
from bluemoon.run.estimation import Estimation
from bluemoon.stats.estimate import Aim
from bluemoon.stats.weights import effective_size, normalised

_TUNING = 0.5  # nominal seconds
_PATHS, _REFITS = 1500, 4
_FEWEST_EFFECTIVE = 40
_ROUGH = Aim(0.2, 0.95)


class _RangedModel:
    """Where paths cannot be reweighted, or no tilt suits them, a probe is an estimate that holds at its point alone."""

    def __init__(self, question: Question, dials: Sequence[Dial], space: Space, options: Options) -> None:
        self._question, self._dials, self._space, self._options = question, dials, space, options
        self._family: TiltedPaths | None = None
        self._tilts: dict[Point, Any] = {}
        self._is_tuned = not can_be_reweighted(question)

    def turn_to(self, point: Point) -> None:
        for dial, value in zip(self._dials, self._space.values(point).values(), strict=True):
            dial.turn_to(value)

    def probe(self, point: Point, effort: float, job: Job) -> Probe:
        self.turn_to(point)
        if not self._is_tuned:
            self._is_tuned = True
            self._tune(point, job)
        return self._weighted(point, effort, job) or self._alone(point, effort, job)

    def log_likelihoods(self, evidence: Likelihood | tuple[Point, int], point: Point) -> Array:
        if isinstance(evidence, tuple):
            return np.full(evidence[1], 0.0 if evidence[0] == point else -np.inf)
        self.turn_to(point)
        return (
            np.full(evidence.count, -np.inf) if point in self._tilts and self._tilts[point] is None else evidence.logs()
        )

    def _tune(self, point: Point, job: Job) -> None:
        try:
            family = ModelProblem(self._question, None, None).family(job)
        except KnownAnswer:
            return
        if (learner := CrossEntropy(family, _ROUGH, job)).tune(_TUNING) is not None:
            self._family, self._tilts[point] = family, learner.parameters

    def _weighted(self, point: Point, effort: float, job: Job) -> Probe | None:
        """The tilt of the nearest point is fitted again, in the same parts, so that its kernel serves."""
        family, known = self._family, [other for other, tilt in self._tilts.items() if tilt is not None]
        if family is None or not known or self._tilts.get(point, True) is None:
            return None
        tilt, pool = self._tilts[min(known, key=lambda other: math.dist(other, point))], Pool(family, job)
        for _ in range(_REFITS):
            draw = family.draw(tilt, count := round(_PATHS * effort), job)
            hits, job.runs = np.flatnonzero(draw.hits), job.runs + count
            shares = normalised(draw.log_weights[hits]) if len(hits) else np.zeros(0)
            if len(hits) and effective_size(shares) >= _FEWEST_EFFECTIVE * math.sqrt(effort):
                self._tilts[point] = tilt
                members, chances = thinned(draw, hits, shares, 4 * effort, job)
                log_weights = draw.log_weights[members] - np.log(chances * count)
                return Probe(
                    Likelihood(family.recorder, *family.replay(draw, members, math.inf, job)),
                    log_weights,
                    np.ones(len(members)),
                )
            pool.add(tilt, draw, 1.0)
            tilt = (
                family.fit(pool.evidence, pool.weights(), tilt, "prior", job) if len(pool) else family.bolder(tilt, 2)
            )
        self._tilts[point] = None
        return None

    def _alone(self, point: Point, effort: float, job: Job) -> Probe:
        is_probability = self._question.property.expectation is None
        aim = Aim(_ROUGH.rel_error / 2 / math.sqrt(effort), _ROUGH.confidence, is_probability=is_probability)
        options = replace(self._options, seed=job.key(), rel_error=aim.rel_error)
        estimation = Estimation(
            ModelProblem(self._question, None, options.compose), options, aim, Control.under(job.switch)
        )
        estimation.run()
        job.runs, job.steps, found = job.runs + estimation.runs, job.steps + estimation.steps, estimation.known()[1]
        # As many equal samples as would have the same error.
        value, error = min(found.value, 1e150), (found.high - found.low) / 2 / aim.z
        count = round(min((value / error) ** 2 if error > 0 else math.inf, 1e4)) if value else 0
        return Probe((point, count), np.full(count, -math.log(max(count, 1))), np.full(count, value))


class BoundsChecker(Checker):
    def bounds(self, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[Bounds]:
        with self._checkpointed("bounds", properties, constants):
            yield from self._bounds(properties, constants)

    def _bounds(self, properties: Sequence[str], constants: Mapping[str, Any]) -> Iterator[Bounds]:
        if self._options.implied_method == "mixture":
            raise InvalidInputError("bounds cannot use --method mixture. Leave it out, or choose another method.")
        ranges, fixed = split_ranges(constants)
        if not ranges:
            raise InvalidInputError("bounds needs a constant with a range, as in -c arrival=2.5..3.5.")
        chosen, space = self._study.select(properties), Space({name: Range(*ends) for name, ends in ranges.items()})
        for point in combinations(fixed):
            dials = [Dial.of(name, *ends) for name, ends in ranges.items()]
            instance = self._study.instantiate({**point, **{dial.name: dial for dial in dials}})
            refuse_dials_in_structure(instance.model)
            for listed, blank in zip(chosen, self._blanks(instance, chosen, point), strict=True):
                try:
                    lower, upper = self._sides(instance, listed, blank, dials, space)
                except BluemoonError as error:
                    lower = upper = self._refused(blank, error)
                yield Bounds(lower=lower, upper=upper)
                if INTERRUPTED in upper.warnings:
                    return

    def _sides(
        self, instance: Instance, listed: Listed, blank: Result, dials: list[Dial], space: Space
    ) -> list[Result]:
        question = self._question(instance, listed)
        property, results, bounding = question.property, [], Bounding(self._options)
        refuse_dials(question.conditions(), "a property", property.position)
        refuse_idle_dials(dials, question.model, question.observed())
        if property.claim is not None:
            raise UnsupportedError("bounds for a claim such as P<=p are not supported. Ask P=?.", property.position)
        ranged = _RangedModel(question, dials, space, self._options)
        limits = (0.0, 1.0) if property.expectation is None else (-math.inf, math.inf)
        optima = bounding.optima(ranged, space)
        for left, side in ((2, LOWER), (1, UPPER)):
            ranged.turn_to(point := optima[side].point)
            result = self._answer(
                instance, question, replace(blank, at=space.values(point)), bounding.fresh_options(left)
            )
            results.append(bounding.bound(result, optima[side], side, space.values(point), limits))
        return results

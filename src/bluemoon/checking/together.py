"""Several properties of one model from one mixture of tilted paths."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bluemoon.engine.lowering.joint import MOST_PROPERTIES, joint_watch
from bluemoon.engine.monitor.progression import Progression
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.family import TiltedPaths
from bluemoon.errors import UnsupportedError
from bluemoon.importance.compositional import compositional_importance
from bluemoon.methods.cross_entropy import CrossEntropy
from bluemoon.options import Options
from bluemoon.protocols import Array, Job, Pulls, Switch, Workers
from bluemoon.results import Result
from bluemoon.run.answer import Progress, filled, supervised
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.run.fingerprints import digest
from bluemoon.run.many import ManyEstimation, Questions
from bluemoon.run.workers import workers_for
from bluemoon.stats.estimate import Aim

_STEP_LIMIT = 1 << 20
_DEFENSIVE_SHARE = 0.1
_ROWS_AT_ONCE = 8.0  # in a family's units of bulk


def check_fits_a_mixture(question: Question) -> None:
    if isinstance(question.monitor, Progression):
        message = "a formula that has no table is not supported in a mixture. Use auto."
        raise UnsupportedError(message, question.property.position)


class _PropertyEvents:
    def __init__(self, questions: Sequence[Question], aim: Aim, workers: Workers, job: Job) -> None:
        self._workers, self._switch = workers, job.switch
        joint = Question.together(questions, joint_watch([question.watch for question in questions]))
        self._families = [
            TiltedPaths(joint, compositional_importance(question, None, job), _STEP_LIMIT, bit)
            for bit, question in enumerate(questions)
        ]
        self._learners = [CrossEntropy(family, aim, job) for family in self._families]
        self._allowance = 0.5

    def bounds(self) -> tuple[Array, Array]:
        return np.zeros(len(self._families)), np.ones(len(self._families))

    def prepare(self, is_enough: Callable[[], bool]) -> None:
        pass

    def arms(self, wanted: Array) -> _TiltedArms:
        self._allowance *= 4
        for event in wanted:
            self._learners[event].tune(self._allowance)
        return _TiltedArms(
            [self._families[n] for n in wanted],
            [self._learners[n].parameters for n in wanted],
            wanted,
            self._workers,
            self._switch,
        )


class _TiltedArms:
    least_share_of_truth = _DEFENSIVE_SHARE

    def __init__(
        self, families: list[TiltedPaths], tilts: list[Any], bits: Array, workers: Workers, switch: Switch
    ) -> None:
        self.count = len(families)
        self._pieces = _Pieces([*zip(families, tilts, strict=True), (families[0], families[0].truth())], bits, switch)
        self._workers = workers
        self._mark = np.concatenate([bits, *(tilt.factors for tilt in tilts)])

    def pull(self, weights: Array, count: int, job: Job) -> Pulls:
        counts = job.rng.multinomial(count, [*(weights / weights.sum() * (1 - _DEFENSIVE_SHARE)), _DEFENSIVE_SHARE])
        # The tilts are part of each order, so that a checkpoint never serves the paths of others.
        orders = [np.array([arm, n, job.key() >> 12, *self._mark]) for arm, n in enumerate(counts.tolist()) if n]
        tables = self._workers.map(self._pieces, orders)
        logs, events = np.hsplit(np.concatenate([table[1:] for table in tables]), 2)
        job.runs += count
        job.steps += sum(int(table[0, 0]) for table in tables)
        ratios = (1 - _DEFENSIVE_SHARE) * np.exp(np.minimum(-logs, 690)) + _DEFENSIVE_SHARE
        return Pulls(count, [object() for _ in ratios], np.ones(len(ratios), int), ratios, events > 0)


@dataclass(frozen=True)
class _Pieces:
    sources: list[tuple[TiltedPaths, Any]]
    bits: Array
    switch: Switch

    def __call__(self, order: Array) -> Array:
        """After a row with the steps taken, one for each path that met an event: its weights by arm, and its events."""
        arm, count, seed = map(int, order[:3])
        (family, tilt), job = self.sources[arm], job_for(seed, (), self.switch)
        draw, verdicts = family.draw_whole(tilt, count, job)
        met = (verdicts[:, None] >> self.bits & 1).astype(bool)
        members = np.flatnonzero(met.any(axis=1))
        pieces, logs = draw.bulk[members].cumsum() // _ROWS_AT_ONCE, [np.zeros((0, len(self.bits)))]
        for piece in np.unique(pieces):
            evidence = family.evidence(draw, members[pieces == piece], math.inf, job)
            logs.append(np.transpose([family.log_ratios(evidence, each, job) for _, each in self.sources[:-1]]))
        return np.vstack([np.full(2 * len(self.bits), job.steps), np.hstack([np.concatenate(logs), met[members]])])


def answer_together(
    questions: Sequence[Question],
    blanks: Sequence[Result],
    options: Options,
    progress: Progress | None,
    clock: Callable[[], float],
) -> list[Result]:
    if len(questions) > MOST_PROPERTIES:
        raise UnsupportedError(f"a mixture for more than {MOST_PROPERTIES} properties is not supported.")
    control = Control(options.time_limit)
    job = job_for(options.seed, (0,), control.switch())
    events = _PropertyEvents(
        questions,
        Aim(options.rel_error, options.confidence),
        workers_for(options, job.switch, digest(blanks[0].constants)),
        job,
    )
    thresholds = [question.property.claim.threshold if question.property.claim else None for question in questions]
    estimation = ManyEstimation(events, Questions(thresholds), options, job)

    def so_far(seconds: float) -> list[Result]:
        effort: dict[str, Any] = {"runs": job.runs, "steps": job.steps, "seconds": seconds}
        return [
            replace(filled(blank, *known), **effort) for blank, known in zip(blanks, estimation.known(), strict=True)
        ]

    return supervised(control, estimation.run, so_far, progress, clock)

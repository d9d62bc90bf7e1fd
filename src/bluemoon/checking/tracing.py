"""How the event comes about: tilted paths, drawn again by their weights so that they follow the true law given it."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from bluemoon.checking.problem import ModelProblem
from bluemoon.engine.question import Question
from bluemoon.engine.tilted.likelihood import can_be_reweighted
from bluemoon.engine.tilted.stories import Stories
from bluemoon.methods.cross_entropy import CrossEntropy
from bluemoon.options import Options
from bluemoon.protocols import Job, KnownAnswer
from bluemoon.results import INTERRUPTED, Result
from bluemoon.run.control import Control
from bluemoon.run.driver import job_for
from bluemoon.stats.estimate import Aim
from bluemoon.stats.weights import effective_size, normalised

_ALLOWANCES = (0.5, 2.0, 8.0)  # nominal seconds
_SHOWN, _DRAWN, _KEPT, _MOST_BULK = 3, 8192, 4000, 40
_FEWEST_EFFECTIVE, _LEAST_SHARE = 30, 0.5
_NONE = "No typical path is shown, since none to the event was found."
_UNTYPICAL = "The paths shown may not be typical: they come from few samples, or stand for only part of the answer."


def traced(result: Result, question: Question, options: Options) -> Result:
    if question.property.expectation is not None or not result.estimate or INTERRUPTED in result.warnings:
        return result
    control, found = Control(options.time_limit), list[tuple[dict[str, Any], bool]]()
    job = job_for(options.seed, (0, 3), control.switch())
    control.supervise(lambda: _find(question, result.estimate or 0.0, job, found))
    trace, is_typical = found[-1] if found else (None, False)
    notes = [] if is_typical else [_UNTYPICAL if trace else _NONE]
    return replace(result, trace=trace, warnings=result.warnings + notes + [INTERRUPTED] * control.interrupted)


def _find(question: Question, estimate: float, job: Job, found: list[tuple[dict[str, Any], bool]]) -> None:
    try:
        family = ModelProblem(question, None, None).whole_paths(job)
    except KnownAnswer:
        return
    learner = CrossEntropy(family, Aim(0.1, 0.95), job)
    for allowance in _ALLOWANCES:
        learner.tune(allowance)
        draw = family.draw(learner.parameters, _DRAWN, job)
        if not len(hits := np.flatnonzero(draw.hits)):
            continue
        shares = normalised(draw.log_weights[hits])
        count = int(np.clip(_MOST_BULK / (shares @ draw.bulk[hits]), _SHOWN, _KEPT))
        members, which, repeats = np.unique(
            job.rng.choice(hits, count, p=shares), return_inverse=True, return_counts=True
        )
        stories = Stories(question.model, family.recorder, *family.replay(draw, members, math.inf, job))
        trace = {
            "paths": [stories.path(number) for number in which[:_SHOWN].tolist()],
            "commands": stories.commands(repeats / count, can_be_reweighted(question)),
            "effective_paths": 1 / (1 / effective_size(shares) + 1 / count),
        }
        covers = np.logaddexp.reduce(draw.log_weights[hits]) > math.log(_LEAST_SHARE * _DRAWN * estimate)
        found.append((trace, bool(covers) and effective_size(shares) >= _FEWEST_EFFECTIVE))
        if found[-1][1]:
            return

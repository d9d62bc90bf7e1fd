"""A second opinion on a converged run whose method can miss a way to fail and still look healthy."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

from bluemoon.methods.base import Method
from bluemoon.run.driver import Limit, Run, ahead, drive
from bluemoon.run.resuming import Progress
from bluemoon.stats.tally import Floor
from bluemoon.stats.weighted import WeightedMean

# Work units for tuning and for the run, which together add a few seconds, and hits that give a standard error of 2%.
_TUNING, _LIMIT = 0.18, Limit(work=1.5, effective_hits=2500, undecided=False)
_ERRORS = 2.0  # with the run's own half-width on top, a right estimate is refused about once in a thousand times
_NEAR = math.log(0.5)  # a floor that is lower than this, beside the estimate, confirms nothing
_UNCONFIRMED = (
    "No second method has confirmed this estimate, so it cannot be trusted fully: {} can miss a way to fail on a "
    "large model, and is then too low although it looks precise."
)


def cross_check(run: Run[Any], robust: Method[Any] | None, stream: int) -> None:
    """Raises the run's floor by a robust method, if one is given. Until that confirms the run, it has a warning."""
    estimator, tally = run.estimator, run.tally
    assert isinstance(tally, WeightedMean)
    run.estimator = replace(estimator, warnings=(*estimator.warnings, _UNCONFIRMED.format(estimator.method)))
    if robust and (second := robust.tune(_TUNING)):
        tally.floor = max(tally.floor, second.floor)
        check = Run(second, is_pilot=True)
        check.progress = Progress(stream)
        drive(check, ahead(check, robust.context.options, robust.job.token.child()), _LIMIT)
        robust.job.runs += check.progress.runs
        robust.job.steps += check.progress.steps
        found = check.tally
        assert isinstance(found, WeightedMean)
        margin = _ERRORS * found.relative_error + 6 / max(found.health().effective_sample_size, 1)
        tally.floor = max(tally.floor, Floor(found.log_mean - margin, f"a run of {second.method}"))
        if math.exp(min(found.log_mean - found.relative_error, 0)) > tally.estimate().high:
            return  # too near to refute it, but no confirmation
    if tally.floor.log_value > tally.log_mean + _NEAR:
        run.estimator = estimator

"""Many events from one series of samples. Like an estimation, it can be stopped at any moment."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from bluemoon.methods.mixture.sampler import Mixture
from bluemoon.methods.mixture.similarity import groups, similarity
from bluemoon.options import Options, check_between, check_whole
from bluemoon.protocols import Arms, Array, Job
from bluemoon.stats.estimate import Aim, Estimate

_FIRST_PATIENCE = 400  # times the hits that one event needs, for each


class Events(Protocol):
    """What is known of some events before sampling, and their proposals."""

    def bounds(self) -> tuple[Array, Array]:
        """For each event, what its probability surely lies between."""

    def prepare(self, is_enough: Callable[[], bool]) -> None:
        """Narrows the bounds, as far as is cheap or until that is enough."""

    def arms(self, wanted: Array) -> Arms:
        """Asked again, it looks harder."""


@dataclass(frozen=True)
class Questions:
    thresholds: Sequence[float | None] = ()
    joint: bool = False  # whether the confidence is that all intervals hold at once
    batch: int | None = None
    similarity: float | None = None
    intervals: int = 0  # how many are to hold at once, if there are more than these

    def __post_init__(self) -> None:
        if self.batch is not None:
            check_whole("batch", self.batch, 1, math.inf)
        if self.similarity is not None:
            check_between("similarity", self.similarity, 1, math.inf, "100")


class ManyEstimation:
    def __init__(self, events: Events, questions: Questions, options: Options, job: Job) -> None:
        alpha = (1 - options.confidence) / (questions.intervals or len(questions.thresholds) if questions.joint else 1)
        self._aims = [Aim(options.rel_error, 1 - alpha, threshold) for threshold in questions.thresholds]
        self._events = events
        self._questions = questions
        self._options = options
        self._job = job
        self._sampled: dict[int, Estimate] = {}
        self._groups: dict[int, dict[str, Any]] = {}

    def run(self) -> None:
        self._events.prepare(lambda: all(self._summed(event).converged for event in range(len(self._aims))))
        patience = _FIRST_PATIENCE * self._aims[0].hits_needed
        while wanted := [event for event, (_, found) in enumerate(self.known()) if not found.converged]:
            self._sample(np.array(wanted), patience * math.sqrt(len(wanted)))
            patience *= 4

    def known(self) -> list[tuple[str, Estimate]]:
        return [self._known(event) for event in range(len(self._aims))]

    def _known(self, event: int) -> tuple[str, Estimate]:
        summed, sampled = self._summed(event), self._sampled.get(event)
        trusts_sums = self._options.implied_method == "auto" or summed.high == 0
        if sampled is None or (summed.converged and trusts_sums):
            return "enumeration", replace(summed, converged=summed.converged and trusts_sums)
        if trusts_sums or not sampled.converged:
            value, low, high = np.clip([sampled.value, sampled.low, sampled.high], summed.low, summed.high).tolist()
            sampled = replace(sampled, value=value, low=low, high=high) if low < high else sampled
        return "mixture", replace(sampled, diagnostics=sampled.diagnostics | self._groups.get(event, {}))

    def _summed(self, event: int) -> Estimate:
        low, high = (float(ends[event]) for ends in self._events.bounds())
        value = min(low / (1 - (high - low)), high) if low else 0.0  # as if the other cases were like the listed ones
        # Rounding in a sum of many terms is far below this.
        low, high = low * (1 - 1e-12), min(high * (1 + 1e-12), 1.0)
        aim, proof = self._aims[event], {"proof": "a sum over the likeliest cases, with all others in the interval"}
        settled = high - low <= (1e-9 if aim.threshold is not None else aim.rel_error) * value
        converged = settled or (aim.threshold is not None and aim.is_met(value, low, high))
        return Estimate(value, low, high, "exact", converged, value > 0 or high == 0, diagnostics=proof)

    def _sample(self, wanted: Array, patience: float) -> None:
        """Events that are not done when patience ends get better proposals and a fresh start."""
        with np.errstate(divide="ignore"):
            log_floors = np.log(self._events.bounds()[0][wanted] * (1 - 1e-9))
        aims = [self._aims[event] for event in wanted]
        arms, questions = self._events.arms(wanted), self._questions
        mixture, looked = Mixture(arms, aims, log_floors, self._options.objective, self._job, questions.batch), 0
        while mixture.count < patience:
            self._job.switch.check()
            mixture.advance()
            if mixture.count >= 1.02 * looked:
                looked = mixture.count
                self._sampled |= {event: mixture.estimate(arm) for arm, event in enumerate(wanted.tolist())}
                if all(self._known(event)[1].converged for event in wanted.tolist()):
                    break
        if questions.similarity is not None and not self._groups:
            for number, group in enumerate(groups(xi := similarity(mixture.history.ratios), questions.similarity)):
                found = {"similarity_group": number, "xi": float(xi[np.ix_(group, group)].max())}
                self._groups |= dict.fromkeys(wanted[group].tolist(), found)

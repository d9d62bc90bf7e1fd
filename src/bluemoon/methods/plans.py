"""From a method's name to a frozen sampler and the rule that stops it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from bluemoon.methods.cross_entropy import CrossEntropy
from bluemoon.methods.fixed_effort import FixedEffort
from bluemoon.methods.fixed_success import FixedSuccess
from bluemoon.methods.levels import Ladder, find_ladder
from bluemoon.methods.monte_carlo import MonteCarlo
from bluemoon.methods.restart import Restart
from bluemoon.options import Options
from bluemoon.protocols import Job, Problem, Process, Sampler
from bluemoon.stats.binomial import ConfidenceSequence, Counts, FixedHits
from bluemoon.stats.estimate import Aim, Tally
from bluemoon.stats.weighted import Background, WeightedMean

FULL_ALLOWANCE = 30.0  # nominal seconds of tuning
_ALLOWANCE_BY_PRECISION = 0.01
_A_MOMENT = 0.01
_UNSETTLED = (
    "The cross-entropy iteration did not settle, and most of its paths miss the event. An estimate can then be "
    "too low although it looks precise. Compare it with --method restart."
)


@dataclass(frozen=True)
class Plan:
    method: str
    sampler: Sampler
    background: Background | None  # None for unweighted trials
    facts: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    patience: float = math.inf  # the work after which another plan should be sought


class Planner:
    """`seen` and `monte_carlo` come from a short plain pilot."""

    def __init__(
        self, problem: Problem, options: Options, aim: Aim, seen: Counts, monte_carlo: MonteCarlo, job: Job
    ) -> None:
        self.aim = aim
        self.seen = seen
        self.monte_carlo = monte_carlo
        self.job = job
        self.problem = problem
        self._options = options
        self._ladder = Ladder()

    def tally(self, plan: Plan) -> Tally:
        if plan.background is not None:
            return WeightedMean(self.aim, plan.background)
        if self.aim.threshold is not None:
            return ConfidenceSequence(self.aim)
        # A moment's work costs the user nothing, and tells 0.99999 from 0.97.
        return FixedHits(self.aim, self.seen.cautious_minimum(), _A_MOMENT / self.monte_carlo.work_per_path)

    def plain(self) -> Plan:
        return Plan("monte-carlo", self.monte_carlo, None)

    def ladder(self, allowance: float) -> Ladder:
        if not self._ladder.reached:
            self._ladder = find_ladder(self._process, self._options.levels or "expected-success", allowance, self.job)
        return self._ladder

    def splitting(self, method: str, allowance: float) -> Plan:
        ladder = self.ladder(allowance)
        sampler: Sampler
        if method == "restart":
            sampler = Restart.tune(self._process, ladder, self.job)
        elif method == "fixed-effort":
            sampler = FixedEffort.tune(self._process, ladder.levels(), weighted=self._options.levels != "sequential")
        else:
            sampler = FixedSuccess.tune(self._process, ladder.levels())
        facts = {"levels": len(factors := ladder.levels().factors), "level_factors": factors.tolist()}
        return Plan(method, sampler, replace(self._background(), dominates=True), facts)

    def cross_entropy(self, allowance: float) -> Plan | None:
        allowance = max(allowance, min(_ALLOWANCE_BY_PRECISION / self.aim.rel_error, FULL_ALLOWANCE))
        tuned = self._learner.tune(allowance) if self._learner else None
        if tuned is None:
            return None
        # Tuning looked for lesser ways to fail only as far as the asked precision needs.
        reach = self.aim.rel_error / 2 if self.aim.threshold is None else 0.002
        background = replace(
            self._background(), least_reach=reach, log_masses=tuned.log_masses, log_weights=tuned.log_weights
        )
        return Plan("cross-entropy", tuned.sampler, background, tuned.facts, (_UNSETTLED,) * tuned.is_suspect)

    @cached_property
    def _process(self) -> Process:
        return self.problem.process(self.job)

    @cached_property
    def _learner(self) -> CrossEntropy | None:
        options, family = self._options, self.problem.family(self.job)
        rules = options.start or "auto", options.smoothing or "prior", options.division != "none"
        return CrossEntropy(family, self.aim, self.job, *rules) if family else None

    def _background(self) -> Background:
        source = "a calculation on the state graph"
        return Background(ceiling=self.seen.ceiling, log_floor=self.problem.log_floor(), floor_source=source)

"""From a method's name to a frozen sampler and the rule that stops it."""

from __future__ import annotations

from dataclasses import dataclass

from bluemoon.methods.fixed_effort import FixedEffort
from bluemoon.methods.fixed_success import FixedSuccess
from bluemoon.methods.levels import find_ladder
from bluemoon.methods.monte_carlo import MonteCarlo
from bluemoon.methods.restart import Restart
from bluemoon.options import Options
from bluemoon.protocols import Job, Problem, Sampler
from bluemoon.stats.binomial import ConfidenceSequence, Counts, FixedHits, hits_for
from bluemoon.stats.estimate import Aim, Tally
from bluemoon.stats.weighted import WeightedMean

_TUNING_ALLOWANCE = 20.0  # nominal seconds
_PLAIN_IS_CHEAP = 0.3
_A_MOMENT = 0.01


@dataclass(frozen=True)
class Plan:
    method: str
    sampler: Sampler
    tally: Tally


@dataclass(frozen=True)
class Planner:
    """`seen` and `monte_carlo` come from a short plain pilot."""

    problem: Problem
    options: Options
    aim: Aim
    seen: Counts
    monte_carlo: MonteCarlo
    job: Job

    def plan(self) -> Plan:
        method = self.options.method
        if method == "auto":
            method = "monte-carlo" if self._plain_is_cheap() and not self.options.asks_for_splitting else "restart"
        return self._plain() if method == "monte-carlo" else self._splitting(method)

    def _plain_is_cheap(self) -> bool:
        expected = max(self.seen.hits / self.seen.count, self.aim.threshold or 0.0)
        hits = 20 if self.aim.threshold else hits_for(self.aim, self.seen.cautious_minimum())
        return expected > 0.05 or (expected > 0 and hits / expected * self.monte_carlo.work_per_path < _PLAIN_IS_CHEAP)

    def _plain(self) -> Plan:
        if self.aim.threshold is not None:
            return Plan("monte-carlo", self.monte_carlo, ConfidenceSequence(self.aim))
        # A moment's work costs the user nothing, and tells 0.99999 from 0.97.
        free_trials = _A_MOMENT / self.monte_carlo.work_per_path
        return Plan("monte-carlo", self.monte_carlo, FixedHits(self.aim, self.seen.cautious_minimum(), free_trials))

    def _splitting(self, method: str) -> Plan:
        process, rule = self.problem.process(self.job), self.options.levels or "expected-success"
        ladder = find_ladder(process, rule, _TUNING_ALLOWANCE, self.job)
        sampler: Sampler
        if method == "restart":
            sampler = Restart.tune(process, ladder, self.job)
        elif method == "fixed-effort":
            sampler = FixedEffort.tune(process, ladder.levels(), weighted=rule == "expected-success")
        else:
            sampler = FixedSuccess.tune(process, ladder.levels())
        return Plan(method, sampler, WeightedMean(self.aim, self.seen.ceiling, dominates=True))

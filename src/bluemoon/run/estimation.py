"""One question from pilot to answer. It can be stopped at any moment and asked what is known."""

from __future__ import annotations

import itertools
import threading
from contextlib import closing

from bluemoon.methods import monte_carlo
from bluemoon.methods.plans import Plan, Planner
from bluemoon.options import Options
from bluemoon.protocols import KnownAnswer, Problem
from bluemoon.run.control import Control
from bluemoon.run.driver import batches, job_for
from bluemoon.stats.binomial import Counts
from bluemoon.stats.estimate import Aim, Estimate, Tally

_PILOT_WORK = 0.008  # nominal seconds


class Estimation:
    def __init__(self, problem: Problem, options: Options, aim: Aim, control: Control) -> None:
        self._problem = problem
        self._options = options
        self._aim = aim
        self._control = control
        self._tuning = job_for(options.seed, (0,), control.switch())
        self._runs = self._steps = 0
        self._tallies: list[tuple[str, Tally]] = []
        self._proved: Estimate | None = None
        self._lock = threading.Lock()

    @property
    def runs(self) -> int:
        return self._runs + self._tuning.runs

    @property
    def steps(self) -> int:
        return self._steps + self._tuning.steps

    def run(self) -> None:
        try:
            for stream in itertools.count(1):
                if self._attempt(stream):
                    return
        except KnownAnswer as known:
            value = known.value
            self._proved = Estimate(value, value, value, "exact", True, diagnostics={"proof": known.reason})

    def known(self) -> tuple[str, Estimate]:
        """The method and estimate to report: the one that converged, or else the one that says most."""
        if self._proved is not None:
            return "analysis", self._proved
        with self._lock:
            found = [(method, tally.estimate()) for method, tally in reversed(self._tallies)]
        found.append(("monte-carlo", Counts(self._aim).estimate()))
        return min(found, key=lambda each: (not each[1].converged, not each[1].observed, each[1].high - each[1].low))

    def _attempt(self, stream: int) -> bool:
        """False if undecided paths stood in the way and the problem now looks further."""
        problem, job, seen = self._problem, self._tuning, Counts(self._aim)
        self._tallies.append(("monte-carlo", seen))
        plain = monte_carlo.pilot(problem.plain(job), seen, _PILOT_WORK, job)
        if seen.is_blocked() and problem.look_further(job):
            return False
        return self._sample(Planner(problem, self._options, self._aim, seen, plain, job).plan(), stream)

    def _sample(self, plan: Plan, stream: int) -> bool:
        options, can_look_further = self._options, True
        self._tallies.append((plan.method, plan.tally))
        with closing(batches(plan.sampler, options.seed, stream, options.workers, self._control.switch())) as drawn:
            for samples, job in drawn:
                with self._lock:
                    plan.tally.add(samples)
                self._runs += job.runs
                self._steps += job.steps
                if plan.tally.is_done():
                    break
                if can_look_further and plan.tally.is_blocked():
                    if self._problem.look_further(self._tuning):
                        return False
                    can_look_further = False
        return True

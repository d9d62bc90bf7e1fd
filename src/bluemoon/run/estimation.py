"""One question from pilot to answer. It can be stopped at any moment and asked what is known."""

from __future__ import annotations

import itertools
import threading
from contextlib import closing
from dataclasses import replace

from bluemoon.methods import monte_carlo
from bluemoon.methods.auto import Chooser
from bluemoon.methods.plans import Plan, Planner
from bluemoon.options import Options
from bluemoon.protocols import KnownAnswer, Problem
from bluemoon.run.control import Control
from bluemoon.run.driver import batches, job_for
from bluemoon.run.resuming import Position, Record
from bluemoon.stats.binomial import Counts
from bluemoon.stats.convergence import convergence_facts, note_convergence
from bluemoon.stats.estimate import Aim, Estimate, Tally
from bluemoon.stats.mean import Mean
from bluemoon.stats.weighted import WeightedMean

_PILOT_WORK = 0.008  # nominal seconds


class Estimation:
    def __init__(
        self, problem: Problem, options: Options, aim: Aim, control: Control, record: Record | None = None
    ) -> None:
        self._record = record
        self._convergence: dict[Tally, list[list[float]]] = {}
        self._problem = problem
        self._options = options
        self._aim = aim
        self._control = control
        self._tuning = job_for(options.seed, (0,), control.switch())
        self._runs = self._steps = 0
        self._tallies: list[tuple[Plan, Tally]] = []
        self._set_aside: list[tuple[Plan, WeightedMean]] = []
        self._proved: Estimate | None = None
        self._streams = itertools.count(1)
        self._lock = threading.Lock()

    @property
    def runs(self) -> int:
        return self._runs + self._tuning.runs

    @property
    def steps(self) -> int:
        return self._steps + self._tuning.steps

    def run(self) -> None:
        try:
            while not self._attempt():
                pass
        except KnownAnswer as known:
            value = known.value
            self._proved = Estimate(value, value, value, "exact", True, diagnostics={"proof": known.reason})

    def known(self) -> tuple[str, Estimate]:
        """The method and estimate to report: the one that converged, or else the one that says most."""
        if self._proved is not None:
            return "analysis", self._proved
        with self._lock:
            found = [(plan.method, self._annotated(tally, plan)) for plan, tally in reversed(self._tallies)]
        found += [
            (plan.method, tally.estimate("it comes from a run that was set aside"))
            for plan, tally in self._set_aside[::-1]
        ]
        found.append(("monte-carlo", self._plain_tally().estimate()))
        return min(found, key=lambda each: _vagueness(each[1]))

    def _plain_tally(self) -> Counts | Mean:
        return Counts(self._aim) if self._aim.is_probability else Mean(self._aim)

    def _attempt(self) -> bool:
        """False if undecided paths stood in the way and the problem now looks further."""
        problem, job, seen = self._problem, self._tuning, self._plain_tally()
        plain = monte_carlo.MonteCarlo(problem.plain(job), 1.0)
        self._tallies.append((Plan("monte-carlo", plain, None), seen))
        plain = monte_carlo.pilot(plain, seen, _PILOT_WORK, job)
        if seen.is_blocked() and problem.look_further(job):
            return False
        if isinstance(seen, Mean):
            return bool(self._sample(Plan("monte-carlo", plain, None), Mean(self._aim)))
        planner = Planner(problem, self._options, self._aim, seen, plain, job)
        chooser = Chooser(planner, lambda plan, tally: self._set_aside.append((plan, tally)))
        for plan in chooser.plans(self._options.implied_method):
            tally = planner.tally(plan)
            if (finished := self._sample(plan, tally)) is not None:
                return finished
            assert isinstance(tally, WeightedMean)
            self._tallies.pop()
            chooser.learn(plan, tally)
        return True

    def _sample(self, plan: Plan, tally: Tally) -> bool | None:
        """As `_attempt`, or None if the plan ran out of patience."""
        record, stream, can_look_further = self._record, next(self._streams), True
        sampler = [plan.method, plan.sampler.batch_size, self._tuning.runs, self._tuning.steps]
        position = record.resume(stream, sampler, tally) if record else Position(stream)
        self._tallies.append((plan, tally))
        self._convergence[tally] = position.convergence
        runs, steps, switch = self._runs, self._steps, self._control.switch()
        self._runs, self._steps = runs + position.runs, steps + position.steps
        with closing(batches(plan.sampler, self._options, position.stream, position.batches, switch)) as drawn:
            for samples, job in drawn:
                if record:
                    record.note(stream, sampler, tally, position)
                with self._lock:
                    tally.add(samples)
                    note_convergence(position.convergence, tally)
                position.advance(job)
                self._runs, self._steps = runs + position.runs, steps + position.steps
                if tally.is_done():
                    return True
                if can_look_further and tally.is_blocked():
                    if self._problem.look_further(self._tuning):
                        break
                    can_look_further = False
                if position.work > plan.patience:
                    break
        if record:
            record.abandon(stream)
        return False if can_look_further and tally.is_blocked() else None

    def _annotated(self, tally: Tally, plan: Plan) -> Estimate:
        found = tally.estimate()
        facts = plan.facts | convergence_facts(self._convergence.get(tally, []), tally.count, found)
        return replace(found, warnings=found.warnings + plan.warnings, diagnostics=found.diagnostics | facts)


def _vagueness(estimate: Estimate) -> tuple[bool, bool, float, float]:
    hits = estimate.diagnostics.get("effective_sample_size", 0.0)
    return not estimate.converged, not estimate.observed, float(f"{estimate.high - estimate.low:.0e}"), -hits

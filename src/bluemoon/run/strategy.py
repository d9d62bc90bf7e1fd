"""The one place that picks among methods, and tries again when a run goes badly.

After a plain pilot, methods are tuned in rounds of growing budget. A robust method goes first, and the others get
effort only while it does badly. Where samples are cheap, each then gets a pilot and the cheapest healthy one runs. A
run that reaches its limit is set aside, and the next round begins. A sampler that has missed the main way to fail looks
cheapest of all, so every pilot and run sets a floor that later ones must reach.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

from bluemoon.methods.base import Context, Estimator, Method
from bluemoon.methods.monte_carlo import MonteCarlo, SingleRuns
from bluemoon.methods.problem import EventsProblem, PlainProblem, Problem, SplittingProblem, SurrogateProblem, proved
from bluemoon.methods.subset import LimitStateProblem
from bluemoon.methods.surrogate.method import Surrogate
from bluemoon.methods.table import methods_for, selected_method
from bluemoon.options import ANALYSIS, Options
from bluemoon.protocols import Job, KnownAnswer, UnsettledError, phase
from bluemoon.run.budgets import Budgets
from bluemoon.run.cross_check import CrossCheck
from bluemoon.run.driver import Limit, Run, Stop, ahead, drive, in_turn
from bluemoon.run.pilots import Comparison
from bluemoon.run.resuming import Progress, StoredRuns
from bluemoon.stats.binomial import Counts, hits_for
from bluemoon.stats.estimate import Estimate
from bluemoon.stats.mean import Mean
from bluemoon.stats.tally import Floor, ScalarTally
from bluemoon.stats.weighted import WeightedMean

_Choice = tuple[Estimator[Any], Limit]
_COMMON = "the event is common enough for plain simulation"
_SET_ASIDE = "it comes from a run that was set aside"
_NOT_FOUND = "{} found no distribution under which the event happens, so plain paths were drawn."


class Strategy:
    """One problem from pilot to answer. It can be stopped at any moment and asked what is known."""

    def __init__(self, problem: Problem, options: Options, job: Job, stored: StoredRuns | None = None) -> None:
        self._problem = problem
        self._options = options
        self._job = job
        self._stored = stored
        has_few_calls = isinstance(problem, SurrogateProblem) and problem.has_few_calls
        self._asked = Surrogate if has_few_calls else selected_method(options)
        self._budgets = Budgets.of(problem)
        self._runs: list[Run[Any]] = []
        self._proved: Estimate | None = None
        self._trials: list[Estimate] = []
        self._floor = Floor()
        self._streams = itertools.count(1)

    def run(self) -> None:
        try:
            self._problem.prepare(self._job)
            if self._options.method == ANALYSIS:
                return
            while self._attempt() is Stop.UNDECIDED:
                if self._problem.outlook:  # its samples now measure something else
                    self._floor = Floor()
            if isinstance(self._problem, LimitStateProblem):
                self._problem.explain(self.estimates()[0], self._job)
        except UnsettledError as error:
            span = self._problem.known(0)
            facts = {"stationary": False}
            self._proved = replace(span, value=error.value, observed=True, warnings=(error.reason,), diagnostics=facts)
        except KnownAnswer as known:
            self._proved = proved(known)

    def estimates(self, step: int = 1) -> list[Estimate]:
        """For every `step`th event, the best that runs and the problem have shown. Ties go to the latest run."""
        runs = {run: run.estimates() for run in self._runs[::-1]}
        best = []
        trials = [each for each in self._trials if self._asked is None or each.method == self._asked.name]
        floor = -math.inf if self._asked or self._problem.outlook else math.exp(min(self._highest_floor().log_value, 0))

        def rank(found: Estimate) -> tuple[Any, ...]:
            """However narrow it is, an estimate that another contradicts is the less credible."""
            return not found.converged, not found.observed, found.high < floor, found.rank()

        for event in range(0, len(self._problem.precisions), step):
            offers: list[tuple[Estimate, Run[Any] | None]] = [(e[event], run) for run, e in runs.items() if event in e]
            offers += [(found, None) for found in (*trials, self._problem.known(event))]
            found, run = min(offers, key=lambda offer: rank(offer[0])) if len(offers) > 1 else offers[0]
            best.append(self._problem.concluded(self._proved or (run.annotated(found) if run else found.reported())))
        return best

    def last_run(self) -> tuple[Any, float] | None:
        runs = [run for run in self._runs if not run.is_pilot and self._proved is None]
        return (runs[-1].estimator.sampler, self._job.work + sum(run.progress.work for run in runs)) if runs else None

    def effort(self) -> dict[str, Any]:
        counters = [self._job, *(run.progress for run in self._runs)]
        return {name: sum(getattr(each, name) for each in counters) for name in ("runs", "steps")}

    def _attempt(self) -> Stop:
        """Ends as UNDECIDED if paths were cut off and the problem now follows them further."""
        problem = self._problem
        precision = problem.precisions[0]
        pilot = Counts(precision) if problem.is_probability else Mean(precision, problem.outlook)
        self._context = context = Context(self._options, self._job, self._asked is None, pilot, trials=self._trials)
        self._able = [method(problem, context) for method in methods_for(type(problem))[::-1]]
        stop = None
        if isinstance(problem, PlainProblem) and problem.needs_pilot(self._job):
            stop = self._plain_pilot(problem, context)
        if stop is Stop.UNDECIDED and problem.look_further(self._job):
            if self._asked is None:
                problem.solve(self._job)
            return Stop.UNDECIDED
        self._budgets = Budgets.of(problem)  # they may depend on the pilot
        for estimator, limit in self._choices():
            checker = self._checker(estimator)
            run = self._started(estimator)
            check = CrossCheck(run, *checker, self._streams) if checker else None
            with check.pending() if check else nullcontext():
                if check:
                    check.look_ahead(limit)
                if (stop := self._drive(run, limit)) is Stop.UNDECIDED and not problem.look_further(self._job):
                    stop = self._drive(run, replace(limit, undecided=False))
                if stop is Stop.CONVERGED and check and check.refutes():
                    stop = Stop.LIMIT_REACHED
                    if self._asked:
                        return stop
            if self._stored and stop is not Stop.CONVERGED:
                self._stored.abandon(run.progress)
            if stop is not Stop.LIMIT_REACHED:
                return stop
            self._set_aside(run)
        return Stop.LIMIT_REACHED

    def _choices(self) -> Iterator[_Choice]:
        """The next is asked for only if the run of the last has reached its limit."""
        asked = self._asked
        budgets = self._budgets
        context = self._context
        able = self._able
        fallbacks = [each for each in able if each.is_fallback and asked in (None, type(each))]
        methods = [
            each for each in able if (each.auto_round < math.inf if fallbacks or not asked else type(each) is asked)
        ]
        compares = asked is None and budgets.samples_are_cheap
        if asked is None and isinstance(self._problem, PlainProblem):
            yield from self._shortcuts(methods, compares)
        fallback = fallbacks[0].tune(budgets.first_tuning) if fallbacks else None
        if fallback and asked is None and budgets.share_of_plain < math.inf:
            context.log_guess = max(context.log_guess, fallback.log_guess)
        for number in itertools.count():
            if (spare := self._work_before_plain()) <= 0:
                yield self._plain("tuning would gain too little on plain sampling"), Limit()
            budget = min(budgets.first_tuning * budgets.growth**number, budgets.last_tuning)
            budget = budget if compares or methods[0].is_adaptive else budgets.last_tuning
            if isinstance(self._problem, EventsProblem):
                context.wanted = [event for event, found in enumerate(self.estimates()) if not found.converged]
            due = [each for each in methods if context.wanted and (asked or each.first_round() <= number)]
            tuned: list[Estimator[Any]] = []
            for each in sorted(due, key=lambda each: not each.is_robust):
                with phase(f"tuning {each.name}"):
                    estimator = each.tune(min(budget, spare / 2))
                if estimator is None:
                    continue
                tuned.append(estimator)
                self._floor = max(self._floor, estimator.floor)
                if each.is_robust and compares and self._is_promising(estimator):
                    break
            if compares and len(tuned) == 1 and self._is_promising(tuned[0]):
                if tuned[0].is_ripe or tuned[0].work < budgets.run_to_tuning * budget or budget >= budgets.last_tuning:
                    yield self._unopposed(tuned[0], budget)
            elif compares:
                yield from self._compared(tuned, budget)
            elif tuned:
                doubt = "it was drawn only as a cross-check" if asked and fallbacks else None
                yield self._limited(replace(tuned[0], doubt=doubt or tuned[0].doubt), number, budget)
            # A fallback is no way out if it has missed what another method found.
            is_way_out = fallback and self._highest_floor().log_value < fallback.log_guess + 1
            falls_back = (asked and fallbacks) or (is_way_out and number + 1 >= budgets.rounds_before_fallback)
            if falls_back or budget >= budgets.last_tuning or not (tuned or budgets.samples_are_cheap):
                break
        if fallback and asked is None and context.log_guess > math.log(min(budgets.plain_before_fallback, 1)):
            yield self._plain("no proposal gained enough on plain sampling"), Limit()
        if fallback:
            yield fallback, Limit()
        elif asked and budgets.samples_are_cheap:
            yield replace(self._plain(), warnings=(_NOT_FOUND.format(asked.name.capitalize()),)), Limit()

    def _shortcuts(self, methods: list[Method[Any]], compares: bool) -> Iterator[_Choice]:
        budgets = self._budgets
        if max(self._plain_work(common=math.inf), self._work_near_one()) >= budgets.cheap_plain:
            self._problem.solve(self._job)
        else:
            self._problem.glance(self._job)
        if not methods or self._plain_work() < budgets.cheap_plain:
            yield self._plain(_COMMON if methods and compares else None), self._plain_limit(bool(methods))
        is_guarded = any(each.is_robust and each.first_round() == 0 for each in methods)
        for method in () if is_guarded else methods:
            with phase(f"tuning {method.name}"):
                estimator = method.shortcut(budgets.first_tuning, budgets.cheap_shortcut)
            if estimator:
                yield estimator, Limit(budgets.run_limit * budgets.cheap_shortcut)
        tuning = budgets.cheaper_than_pilots + budgets.paths_to_learn * self._context.work_per_sample
        if compares and self._plain_work() < tuning:
            yield self._plain(_COMMON), self._plain_limit(True)

    def _plain_limit(self, has_rivals: bool) -> Limit:
        """A pilot can be far out about a reward, since a few samples may carry it."""
        if not (has_rivals and self._problem.outlook):
            return Limit()
        return Limit(5 * self._plain_work(common=math.inf) + self._budgets.cheaper_than_pilots)

    def _work_before_plain(self) -> float:
        """What may still be spent on other methods."""
        if self._asked or self._budgets.share_of_plain == math.inf or not self._problem.is_probability:
            return math.inf
        budgets = self._budgets
        plain = self._plain_work(math.inf)
        spare = budgets.share_of_plain * max(plain, budgets.first_tuning) - self._job.work
        return 0.0 if plain < budgets.cheap_plain else spare

    def _is_promising(self, estimator: Estimator[Any]) -> bool:
        return estimator.work < self._budgets.work_for_a_hit * self._problem.precisions[0].hits_needed

    def _most_work(self, estimator: Estimator[Any], budget: float) -> float:
        """For a run whose cost tuning has measured."""
        return 5 * estimator.work + min(self._budgets.run_to_tuning * budget, 2 * estimator.next_tuning)

    def _unopposed(self, estimator: Estimator[Any], budget: float) -> _Choice:
        self._context.log_guess = max(self._context.log_guess, estimator.log_guess)
        if self._plain_work() < estimator.work:
            return self._plain(_COMMON), Limit()
        facts = estimator.facts | {"choice": "it guards against missed ways to fail, and its trials went well"}
        limit = self._most_work(estimator, budget)
        return replace(estimator, facts=facts), Limit(math.inf if budget >= self._budgets.last_tuning else limit)

    def _compared(self, tuned: list[Estimator[Any]], budget: float) -> Iterator[_Choice]:
        """The estimator with the best pilot, unless another round of tuning would be cheaper than its run."""
        budgets = self._budgets
        pilots = [self._started(estimator, is_pilot=True) for estimator in tuned]
        limit = Limit(budgets.pilot_share * budget, effective_hits=budgets.pilot_hits, undecided=False)
        for pilot in pilots:
            with phase(f"trying {pilot.estimator.method}"):
                drive(pilot, in_turn(pilot.estimator.sampler, self._job), limit)
            self._set_aside(pilot)
        found = Comparison(pilots, self._highest_floor())
        is_last = budget >= budgets.last_tuning
        if self._plain_work() < min(2 * found.least_work, budgets.run_to_tuning * budget) or (is_last and not pilots):
            yield self._plain("no other method's pilot was clearly cheaper", pilots=found.summary()), Limit()
        if found.least_work < budgets.run_to_tuning * budget or is_last:
            most = math.inf if is_last else 5 * found.least_work + budgets.run_limit * budget
            plain = self._plain_work()
            if plain < most:  # a pilot can promise too much, and plain paths cannot
                yield found.best(), Limit(plain / 2)
                yield self._plain("the best pilot promised more than its run kept", pilots=found.summary()), Limit()
            yield found.best(), Limit(most)

    def _limited(self, estimator: Estimator[Any], number: int, budget: float) -> _Choice:
        budgets = self._budgets
        if budget >= budgets.last_tuning:
            return estimator, Limit()
        samples = budgets.run_samples * budgets.growth**number * math.sqrt(len(self._context.wanted))
        samples = budgets.cross_check_samples if estimator.doubt else samples
        promised = self._most_work(estimator, budget) if self._is_promising(estimator) else 0
        work = max(budgets.run_limit * budget, promised)
        spare = self._work_before_plain()
        work = work if spare == math.inf else self._plain_work(math.inf) / 2
        samples *= self._problem.precisions[0].hits_needed
        return estimator, Limit(work, samples, least_efficiency=estimator.least_efficiency)

    @phase("trying monte-carlo")
    def _plain_pilot(self, problem: PlainProblem, context: Context) -> Stop:
        """Spends about its budget whatever it sees, so that the number of its samples is as good as fixed."""
        budgets = self._budgets
        sampler = SingleRuns(problem.plain(self._job), 1.0)
        tally = context.pilot
        budget = budgets.plain_pilot
        run = self._started(Estimator(MonteCarlo.name, sampler, lambda: tally), is_pilot=True)

        def size() -> float:
            done = tally.count
            return min(15 * done, (budget / run.progress.work - 1) * done, 1 << 20) if done else problem.pilot_size

        before = self._job.steps
        stop = drive(run, in_turn(sampler, self._job, size), Limit(budget / 2))
        # A few hits, or none in a few long paths, leave it open whether plain paths are the cheapest way.
        is_open = self._asked is None and (tally.hits > 0 or tally.count < budgets.paths_to_learn / 50)
        may_be_common = not problem.is_rare if problem.outlook else is_open
        if may_be_common and budgets.samples_are_cheap and stop is Stop.LIMIT_REACHED:
            budget = budgets.long_pilot
            limit = Limit(budget / 2, effective_hits=budgets.long_pilot_hits)
            if tally.hits < budgets.long_pilot_hits and run.progress.work < limit.work:
                stop = drive(run, in_turn(sampler, self._job, size), limit)
        context.work_per_sample = run.progress.work / tally.count
        context.steps_per_sample = (self._job.steps - before) / tally.count
        return stop

    def _plain(self, reason: str | None = None, **facts: Any) -> Estimator[Any]:
        assert isinstance(self._problem, PlainProblem)
        estimator = MonteCarlo(self._problem, self._context).tune(0.0)
        return replace(estimator, facts={"choice": reason, **facts}) if reason else estimator

    def _plain_work(self, common: float | None = None) -> float:
        """What plain Monte Carlo would cost, going by the highest estimate so far. A `common` event counts as free."""
        context = self._context
        precision = self._problem.precisions[0]
        if self._problem.outlook and isinstance(context.pilot, Mean):
            needed = context.pilot.samples_needed()
            is_common = needed * (common or self._budgets.common) < precision.hits_needed
            return 0.0 if is_common else needed * context.work_per_sample
        seen = context.pilot.hits / context.pilot.count if context.pilot.hits >= 3 else 0.0
        expected = max(seen, math.exp(min(context.log_guess, 0)), precision.threshold or 0.0)
        if expected > (common or self._budgets.common):
            return 0.0
        hits = 20 if precision.threshold else hits_for(precision)
        return hits / expected * context.work_per_sample if expected else math.inf

    def _work_near_one(self) -> float:
        """To tell a probability from a threshold near one, plain Monte Carlo needs misses, not hits."""
        pilot = self._context.pilot
        threshold = self._problem.precisions[0].threshold
        if threshold is None or not self._problem.is_probability:
            return 0.0
        expected = max(1 - pilot.hits / max(pilot.count, 1), 1 - threshold)
        return 20 / expected * self._context.work_per_sample if expected > 0 else math.inf

    def _started(self, estimator: Estimator[Any], is_pilot: bool = False) -> Run[Any]:
        run = Run(estimator, is_pilot)
        if isinstance(run.tally, WeightedMean) and is_pilot:
            run.tally.doubt = _SET_ASIDE
        if isinstance(tally := run.tally, ScalarTally) and not is_pilot:
            tally.floor = self._highest_floor()
            tally.doubt = estimator.doubt
            run.progress = Progress(next(self._streams))
            if self._stored:
                sampler = [estimator.method, estimator.sampler.batch_size, self._job.runs, self._job.steps]
                run.progress = self._stored.resume(run.progress.stream, sampler, tally)
                run.save = functools.partial(self._stored.note, sampler, tally, run.progress)
        self._runs.append(run)
        return run

    @phase("sampling")
    def _drive(self, run: Run[Any], limit: Limit) -> Stop:
        problem = self._problem
        sampler = run.estimator.sampler
        if self._budgets.samples_are_cheap:
            return drive(run, ahead(run, self._options, self._job.token.child()), limit)
        if not isinstance(problem, LimitStateProblem):
            return drive(run, in_turn(sampler, self._job), limit)

        def size() -> float:
            """At most 4% more than is needed, and never more than the calls that are left."""
            return min(max(sampler.batch_size, run.tally.count // 25), 1 << 14, max(problem.calls_left(), 1))

        return drive(run, in_turn(sampler, self._job, size), limit)

    def _checker(self, estimator: Estimator[Any]) -> tuple[Method[Any], bool] | None:
        """The robust method that a fragile one is held against, and whether the problem shows only one way to fail."""
        problem = self._problem
        robust = next((each for each in self._able if each.is_robust), None)
        has_floor = problem.floor().log_value > -math.inf
        if has_floor or robust is None or not isinstance(estimator.new_tally(), WeightedMean):
            return None
        if not any(each.name == estimator.method and each.is_fragile() for each in self._able):
            return None
        return robust, isinstance(problem, SplittingProblem) and problem.has_one_way(self._job)

    def _set_aside(self, run: Run[Any]) -> None:
        """It still counts against later runs, or trying again would select for low estimates."""
        if isinstance(tally := run.tally, ScalarTally):
            tally.doubt = tally.doubt or _SET_ASIDE
        if isinstance(tally, Mean) and self._problem.outlook and not run.is_pilot:
            self._context.pilot = tally
        if isinstance(tally, WeightedMean):
            self._context.log_guess = max(self._context.log_guess, tally.log_mean)
            own = Floor(tally.log_floor, f"an earlier run of {run.estimator.method}")
            self._floor = max(self._floor, own, tally.floor)

    def _highest_floor(self) -> Floor:
        return max(self._problem.floor(), self._floor)

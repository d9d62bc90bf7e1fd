"""Choosing a method by trying each briefly.

The cheapest healthy pilot wins. A sampler that has missed the main way to fail looks cheapest of all, so every
pilot also sets a floor that the others, and the final run, must reach.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from bluemoon.methods.plans import FULL_ALLOWANCE, Plan, Planner
from bluemoon.methods.restart import Restart
from bluemoon.stats.binomial import hits_for
from bluemoon.stats.weighted import WeightedMean

_COMMON = 0.05  # no method gains much on a likelier event
# All in nominal seconds.
_CHEAP = 0.3
_CHEAP_SPLITTING = 1.2
_CHEAPER_THAN_PILOTS = 2.0
_ALLOWANCES = (0.5, 2.0, 8.0, FULL_ALLOWANCE)
_PILOT_SHARE = 0.3  # of an allowance
_RUN_TO_TUNING = 30  # a run may cost this many allowances before more tuning is tried
_PILOT_HITS = 50  # effective
_FEWEST_PILOT_HITS = 15
_NO_TILT = "Cross-entropy found no distribution under which the event happens, so plain paths were drawn."


@dataclass(frozen=True)
class _Pilot:
    plan: Plan
    tally: WeightedMean
    expected_work: float

    def flaw(self, log_floor: float) -> str | None:
        health = self.tally.health()
        if health.effective_sample_size < _FEWEST_PILOT_HITS:
            return "too few hits"
        if self.tally.log_mean + 4 * self.tally.relative_error < log_floor:
            return "too low an estimate"
        return "a heavy tail" if health.tail_index > 1 else None


class Chooser:
    """`set_aside` is told of every run that will not give the answer, in case time runs out before one does."""

    def __init__(self, planner: Planner, set_aside: Callable[[Plan, WeightedMean], None]) -> None:
        self._planner = planner
        self._set_aside = set_aside
        self._floor = -math.inf, ""
        self._log_guess = -math.inf  # the highest of the estimates so far

    def plans(self, method: str) -> Iterator[Plan]:
        """The next is asked for only if the last has run out of patience."""
        if method == "auto":
            yield from self._chosen()
        elif method == "cross-entropy":
            for allowance in _ALLOWANCES:
                if (plan := self._planner.cross_entropy(allowance)) is not None:
                    yield replace(
                        self._floored(plan), patience=4 * allowance if allowance < FULL_ALLOWANCE else math.inf
                    )
            yield replace(self._planner.plain(), warnings=(_NO_TILT,))
        else:
            yield self._planner.plain() if method == "monte-carlo" else self._planner.splitting(method, FULL_ALLOWANCE)

    def learn(self, plan: Plan, tally: WeightedMean) -> None:
        """An abandoned run still counts against later ones, or retrying would select for low estimates."""
        self._note(_Pilot(plan, tally, math.inf))

    def _chosen(self) -> Iterator[Plan]:
        planner = self._planner
        if self._plain_work() < _CHEAP:
            yield _because(planner.plain(), "the event is common enough for plain simulation")
        if (plan := self._ideal_splitting()) is not None:
            yield replace(_because(plan, "the state graph gave an ideal importance"), patience=4 * _CHEAP_SPLITTING)
        if self._plain_work() < _CHEAPER_THAN_PILOTS:
            yield _because(planner.plain(), "the event is common enough for plain simulation")
        for allowance in _ALLOWANCES:
            pilots, last = self._pilots(allowance), allowance >= FULL_ALLOWANCE
            log_floor = max(self._floor[0], planner.problem.log_floor())
            healthy = [pilot for pilot in pilots if pilot.flaw(log_floor) is None]
            best_work = min((pilot.expected_work for pilot in healthy), default=math.inf)
            facts = {"pilots": [_summary(pilot, log_floor) for pilot in pilots]}
            if self._plain_work() < min(2 * best_work, _RUN_TO_TUNING * allowance) or (last and not pilots):
                yield _because(planner.plain(), "no other method's pilot was clearly cheaper", facts)
            if best_work < _RUN_TO_TUNING * allowance or last:
                best = (
                    min(healthy, key=lambda p: p.expected_work)
                    if healthy
                    else max(pilots, key=lambda p: p.tally.log_floor)
                )
                plan = _because(self._floored(best.plan), _reason(best, pilots, log_floor), facts)
                yield replace(plan, patience=math.inf if last else 5 * best_work + 4 * allowance)

    def _plain_work(self) -> float:
        aim, seen = self._planner.aim, self._planner.seen
        expected = max(
            seen.hits / seen.count if seen.hits >= 3 else 0.0, math.exp(min(self._log_guess, 0)), aim.threshold or 0.0
        )
        hits = 20 if aim.threshold else hits_for(aim, seen.cautious_minimum())
        if expected > _COMMON:
            return 0.0
        return hits / expected * self._planner.monte_carlo.work_per_path if expected else math.inf

    def _ideal_splitting(self) -> Plan | None:
        """With a floor near the pilot's own estimate, the importance is ideal and no second opinion is needed."""
        planner = self._planner
        ladder, log_floor = planner.ladder(_ALLOWANCES[0]), planner.problem.log_floor()
        self._log_guess = max(ladder.log_hit, log_floor)
        if not ladder.reached or abs(log_floor - ladder.log_hit) > 0.3 * math.sqrt(len(ladder.rungs) + 1):
            return None
        if ladder.work_for_unit_variance * planner.aim.hits_needed > 50 * _CHEAP_SPLITTING:
            return None
        plan = planner.splitting("restart", _ALLOWANCES[0])
        assert isinstance(plan.sampler, Restart)
        return plan if plan.sampler.ideal_work * planner.aim.hits_needed < _CHEAP_SPLITTING else None

    def _pilots(self, allowance: float) -> list[_Pilot]:
        planner, plans = self._planner, []
        if (plan := planner.cross_entropy(allowance)) is not None:
            plans.append(plan)
        if planner.ladder(allowance).reached:
            methods = ["fixed-effort"] if allowance == _ALLOWANCES[0] else ["fixed-effort", "restart"]
            plans += [planner.splitting(method, allowance) for method in methods]
        return [self._pilot(plan, _PILOT_SHARE * allowance) for plan in plans]

    def _pilot(self, plan: Plan, allowance: float) -> _Pilot:
        assert plan.background is not None
        aim, job = self._planner.aim, self._planner.job
        tally, started = WeightedMean(aim, plan.background), job.work
        while job.work - started < allowance and tally.health().effective_sample_size < _PILOT_HITS:
            tally.add(plan.sampler.draw(plan.sampler.batch_size, job))
        work = (job.work - started) * max(tally.relative_error**2 * aim.hits_needed, 2 * _PILOT_HITS / tally.count)
        pilot = _Pilot(plan, tally, work)
        self._note(pilot)
        return pilot

    def _note(self, pilot: _Pilot) -> None:
        self._set_aside(pilot.plan, pilot.tally)
        self._log_guess = max(self._log_guess, pilot.tally.log_mean)
        self._floor = max(self._floor, (pilot.tally.log_floor, f"an earlier run of {pilot.plan.method}"))

    def _floored(self, plan: Plan) -> Plan:
        assert plan.background is not None
        if self._floor[0] <= plan.background.log_floor:
            return plan
        return replace(plan, background=replace(plan.background, log_floor=self._floor[0], floor_source=self._floor[1]))


def _because(plan: Plan, reason: str, facts: dict[str, Any] | None = None) -> Plan:
    return replace(plan, facts={**plan.facts, "choice": reason, **(facts or {})})


def _reason(best: _Pilot, pilots: list[_Pilot], log_floor: float) -> str:
    def against(other: _Pilot) -> str:
        flaw, ratio = other.flaw(log_floor), other.expected_work / best.expected_work
        cost = "far more work" if ratio > 50 else f"{ratio:.2g} times the work"
        return f"{other.plan.method} had {flaw}" if flaw else f"{other.plan.method} needed {cost}"

    opening = "no pilot was healthy, and this found the most" if best.flaw(log_floor) else "its pilot was the best"
    return "; ".join(
        [opening, *([against(other) for other in pilots if other is not best] or ["no other found the event"])]
    )


def _summary(pilot: _Pilot, log_floor: float) -> dict[str, Any]:
    figures = {"relative_error": pilot.tally.relative_error, "expected_work": pilot.expected_work}
    known = {name: value if math.isfinite(value) else None for name, value in figures.items()}
    return {
        "method": pilot.plan.method,
        "estimate": math.exp(min(pilot.tally.log_mean, 0)),
        **known,
        "flaw": pilot.flaw(log_floor),
    }

"""The draws of a generator's running path, and its likelihood under each tilt."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from bluemoon.methods.tilted_splitting.families import GAMMA, HAZARD
from bluemoon.methods.tilted_splitting.paths import Draws, Plan, Site
from bluemoon.methods.tilted_splitting.recording import Recorder
from bluemoon.problems.simulator.timers import Group, Timer, Timers
from bluemoon.protocols import Job

_FEW_DRAWS = 10  # in one call, which are made quicker one by one


class Abandoned(BaseException):
    """It ends a path from within a draw. The simulator's own handlers let it pass."""


class Drawing:
    """Its owner keeps the `features`, the `entries` of the state's list and the number of the `look` up to date."""

    def __init__(self, plan: Plan, timed: Container[str], recorder: Recorder, job: Job) -> None:
        self.features: list[float] = []
        self.entries: Sequence[float] = ()
        self.look = 0
        self.log_ratios: list[float] = []
        self.length = 0  # of the path, in steps and draws
        self._plan = plan
        self._timed = timed
        self._recorder = recorder
        self._job = job
        self._rng = job.rng
        self._bursts = plan.numbered_bursts
        self._tilts: dict[int, dict[Site, list[Any]]] = defaultdict(dict)  # by the number of the one that is followed
        self._draws: dict[Site, list[tuple[float, ...]]] = defaultdict(list)
        self._timers = Timers()
        # Of the step.
        self._followed = plan.own
        self._elements: dict[Site, int] = {}
        self._factors: dict[Group, float] = {}
        self._cells: dict[Group, list[Any]] = {}

    def begin_path(self, log_ratios: Sequence[float], length: int) -> None:
        self.log_ratios, self.length, self._timers = list(log_ratios), length, Timers()

    def resume(self, tape: list[Any]) -> None:
        """Once a copy has replayed the tape."""
        if self._timed:
            self._timers.resume(tape)
            self.retime()

    def begin_step(self) -> bool:
        """Says whether it is a burst."""
        plan, ratios = self._plan, self.log_ratios
        self._followed = plan.own
        self._elements.clear()
        for calm, burst, bursts in self._bursts:
            chance = bursts.chances.of_one(self.features)
            ratios[burst] = ratios[calm] + math.log(chance)
            ratios[calm] += math.log1p(-chance)
            if calm == plan.own and self._rng.random() < chance:
                self._followed = burst
        return self._followed != plan.own

    def retime(self) -> None:
        self._factors, self._cells = {}, {}
        self._timers.redraw({group: self._factor(group) for group in self._timers.running}, self._rng)

    def _factor(self, group: Group) -> float:
        """Of the hazard of these timers, for the whole of this step."""
        if (factor := self._factors.get(group)) is None:
            tilts, extras = self._tilts_at(group[0]), (0, group[1], 0.0)
            self._cells[group] = found = [(n, laws, cells.of_one(self.features, extras)) for n, cells, laws in tilts]
            is_tilted = found and found[0][0] == self._followed
            self._factors[group] = factor = found[0][1].draw_one(found[0][2], 0.0, 0.0, self._rng) if is_tilted else 1.0
        return factor

    def settle(self) -> None:
        """Completes the likelihood of a step: with its timers, and as a burst or not. A second call changes nothing."""
        ratios = self.log_ratios
        for group, count, exposure in self._timers.elapsed():
            self.length += 1
            for index, laws, cell in self._cells[group]:
                ratios[index] += laws.log_ratio(cell, count, exposure, 0.0)
            if self._plan.is_recorded:
                self._draws[group[0]].append((self.look, count, exposure, 0.0, 0, group[1], 0.0))
        for calm, burst, _ in self._bursts:
            gap = ratios[burst] - ratios[calm]
            ratios[calm] += max(gap, 0) + math.log1p(math.exp(-abs(gap)))
            ratios[burst] = -math.inf

    def _add_draws(self, site: Site, table: Any) -> None:
        self._recorder.add_draws(site, Draws._make([table[:, 0].astype(int), *table.T[1:4], table[:, 4:]]))

    def _tilts_at(self, site: Site) -> list[Any]:
        """With their numbers. The one that is followed is the first, if it tilts the site."""
        known = self._tilts[self._followed]
        if (found := known.get(site)) is None:
            found = [(number, *own) for number, tilt in enumerate(self._plan.all_tilts) if (own := tilt.get(site))]
            known[site] = found = sorted(found, key=lambda each: each[0] != self._followed)
        return found

    def one(self, site: Site, a: float, b: float, hint: float) -> float | Timer:
        if self._timed and site[1] is GAMMA and a == 1 and site[0] in self._timed:
            self._count_draw()
            group = (site[0], HAZARD, site[2]), hint
            return self._timers.start(group, self._factor(group), self._rng)
        return self._number(site, a, b, hint)

    def _count_draw(self) -> None:
        self.length += 1
        if self.length > self._plan.most_length or self._job.token.cell.value:
            raise Abandoned

    def _number(self, site: Site, a: float, b: float, hint: float) -> float:
        self._count_draw()
        element = self._elements.get(site, 0)
        self._elements[site] = element + 1
        own = self.entries[element] if element < len(self.entries) else 0.0
        x = None
        for index, cells, laws in self._tilts_at(site):
            cell = cells.of_one(self.features, (element, hint, own))
            if x is None:
                is_own = index == self._followed
                x = laws.draw_one(cell, a, b, self._rng) if is_own else site[1].draw(0.0, a, b, self._rng, None, math)
            self.log_ratios[index] += laws.log_ratio(cell, x, a, b)
        if x is None:
            x = site[1].draw(0.0, a, b, self._rng, None, math)
        if self._plan.is_recorded:
            self._draws[site].append((self.look, x, a, b, element, hint, own))
        return x

    def several(self, site: Site, shape: tuple[int, ...], a: Any, b: Any, hint: Any) -> Any:
        if 0 < (size := math.prod(shape)) <= _FEW_DRAWS:
            columns = (
                np.broadcast_to(v, shape).ravel().tolist() if isinstance(v, np.ndarray) else [v] * size
                for v in (a, b, hint)
            )
            return np.array(list(map(self._number, [site] * size, *columns))).reshape(shape)
        self._count_draw()
        a, b, hint = (
            np.broadcast_to(v, shape).reshape(1, size) if isinstance(v, np.ndarray) else v for v in (a, b, hint)
        )
        first = self._elements.get(site, 0)
        self._elements[site] = first + size
        extras = np.arange(first, first + size), hint, np.array(self.entries) if len(self.entries) == size else 0.0
        tilts = self._tilts_at(site) if size else []
        found = [(index, laws, cells.of(np.array([self.features]), extras)) for index, cells, laws in tilts]
        if found and found[0][0] == self._followed:
            x = found[0][1].draw(found[0][2], a, b, self._rng, (1, size))
        else:
            x = site[1].draw(0.0, a, b, self._rng, (1, size), np)
        for index, laws, cells in found:
            self.log_ratios[index] += float(laws.log_ratios(cells, x, a, b).sum())
        self._job.work += (2e-5 + 4e-8 * size) * (1 + len(found))
        if self._plan.is_recorded:
            table = np.empty((7, 1, size))
            given: tuple[Any, ...] = self.look, x, a, b, *extras
            for column, values in zip(table, given, strict=True):
                column[...] = values
            self._add_draws(site, table[:, 0].T)
        return x.reshape(shape)

    def untilted(self, place: str) -> int:
        self._recorder.untilted.add(place)
        return self._job.key()

    def flush(self) -> None:
        for site, rows in self._draws.items():
            self._add_draws(site, np.array(rows, float))
        self._draws.clear()

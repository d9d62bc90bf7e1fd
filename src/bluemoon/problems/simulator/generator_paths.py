"""Tilted and split paths of a generator function. They run one at a time, and a copy replays its parent's draws."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Container, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from bluemoon.errors import InvalidInputError
from bluemoon.methods.tilted_splitting import paths as rules
from bluemoon.methods.tilted_splitting.families import GAMMA, HAZARD
from bluemoon.methods.tilted_splitting.paths import HIT, Arrivals, Draws, Forest, Looks, Plan, Site
from bluemoon.methods.tilted_splitting.recording import Recorder
from bluemoon.problems.simulator import readings
from bluemoon.problems.simulator.generators import FOREIGN, PATH_COST, STEP_COST, GeneratorSimulator, number
from bluemoon.problems.simulator.replay import Replay
from bluemoon.problems.simulator.timers import Group, Timer, Timers
from bluemoon.protocols import Job, Outcome

_DRAW_COST = 3e-6  # work units
_MOST_PATHS = 8  # for each root, on average. Beyond that no more are split.
_FEW_DRAWS = 10  # in one call, which are made quicker one by one
_MOST_PENDING = 20_000  # looks, before they are turned into arrays
_REACHED = Looks._fields.index("reached")
_LOG_SPLIT, _LOG_DROP = math.log(rules.SPLIT_ABOVE), math.log(rules.DROP_BELOW)

_RETIMED = (
    "on a rare path, the simulator uses the delay of a SimPy timeout for something else too, so bluemoon must not "
    "move that timeout. Wrap the delay in float(), as in float(rng.exponential(5))."
)


class _Abandoned(BaseException):
    """It ends a path from within a draw. The simulator's own handlers let it pass."""


class GeneratorPaths:
    """The draws at the `timed` places are timers. One root in so many is `checked` by a replay, or none if 0."""

    run_together = False
    pieces = 8

    def __init__(self, simulator: GeneratorSimulator, timed: Container[str] = (), checked: int = 16) -> None:
        self.simulator = simulator
        self.timed = timed
        self.checked = checked

    @property
    def names(self) -> list[str]:
        return ["margin", "step", "", *map(readings.shown, self.simulator.readings)]

    def grow(self, plan: Plan, count: int, job: Job) -> Forest:
        with np.errstate(all="ignore"):
            return _Growth(self, plan, job).run(count)


class _Start(NamedTuple):
    """Of a root, or of a copy."""

    draws: int = 0
    step: int = 0
    features: list[float] | None = None
    nearest: float = math.inf
    log_share: float = 0.0
    log_ratios: tuple[float, ...] = ()
    parent: int = -1
    entries: Sequence[float] = ()
    length: int = 0


class _Growth:
    def __init__(self, paths: GeneratorPaths, plan: Plan, job: Job) -> None:
        self._simulator = paths.simulator
        self._timed = paths.timed
        self._checked = paths.checked if paths.timed else 0
        self._plan = plan
        self._job = job
        self._rng = job.rng
        read = paths.simulator.readings, paths.simulator.listed
        self._read = readings.reader(*read) if any(read) else None
        self._width = len(paths.names)
        self._recorder = Recorder(len(plan.tilts), self._width, paths.pieces)
        self._tilts: dict[int, dict[Site, list[Any]]] = defaultdict(dict)  # by the number of the one that is followed
        self._bursts = plan.numbered_bursts
        self._parents: list[int] = []
        self._arrivals: list[tuple[float, ...]] = []
        self._looks: list[list[float]] = []
        self._draws: dict[Site, list[tuple[float, ...]]] = defaultdict(list)
        self._spare_paths = 0.0
        self._log_unit = 0.0  # of the guide. It rises if the paths become too many.
        # Of the path that is running.
        self._root = 0
        self._segment = 0
        self._nearest = math.inf
        self._log_share = 0.0
        self._log_ratios: list[float] = []
        self._features: list[float] = []
        self._entries: Sequence[float] = ()
        self._elements: dict[Site, int] = {}
        self._length = 0
        self._look = 0
        self._followed = plan.own
        self._timers = Timers()
        self._factors: dict[Group, float] = {}
        self._cells: dict[Group, list[Any]] = {}  # of this step

    def run(self, count: int) -> Forest:
        self._spare_paths = _MOST_PATHS * count + 200
        for self._root in range(count):
            seed = int(self._rng.integers(1 << 53))
            self._log_unit = max(math.log((count - self._root) * _MOST_PATHS / max(self._spare_paths, 1)), 0) * 2
            tape: list[Any] = []
            waiting = [_Start(log_ratios=(0.0,) * len(self._plan.all_tilts))]
            while waiting:
                start = waiting.pop()
                del tape[start.draws :]
                self._path(seed, tape, start, waiting)
        self._flush()
        self._recorder.parents.append(np.array(self._parents, int))
        if self._arrivals:
            table = np.array(self._arrivals).T
            self._recorder.arrivals.append(Arrivals._make([*table[:3].astype(int), *table[3:7], table[7:].T]))
        return self._recorder.forest(count)

    def _path(self, seed: int, tape: list[Any], start: _Start, waiting: list[_Start]) -> None:
        plan, simulator, job = self._plan, self._simulator, self._job
        self._nearest, self._log_share, self._log_ratios = start.nearest, start.log_share, list(start.log_ratios)
        self._features = start.features or [simulator.start[0], -1, self._root % plan.tastes, *simulator.start[1:]]
        self._entries = start.entries
        self._length = start.length
        self._timers = Timers()
        self._branch(start.parent)
        self._begin_step()
        rng = Replay(seed, tape, self)
        step = start.step
        steps = self._steps(rng, start)
        trail: list[list[float]] | None = [] if self._checked and not self._root % self._checked else None
        try:
            outcome = Outcome.MISS
            for step, margin, path in steps:
                self._length += 1
                if self._bursts or self._timed:
                    self._settle()
                if trail is not None:
                    trail.append(self._described(margin, step, path))
                if margin <= 0:
                    outcome = Outcome.HIT
                    if plan.keeps_ends:
                        self._recorder.ends.append((self._segment, np.array(self._described(margin, step, path))))
                    break
                if step >= simulator.max_steps:
                    break
                if step >= simulator.step_limit or self._length > plan.most_length or job.token.cell.value:
                    raise _Abandoned
                if not self._goes_on(margin, step, path, len(tape), waiting):
                    break
        except _Abandoned:
            self._settle()
            outcome = Outcome.CUT
        except _UnsteadyError:
            raise (RetimingError(_RETIMED) if self._timed else InvalidInputError(FOREIGN)) from None
        except Exception as error:
            outcome = Outcome.FAULT
            self._settle()
            fault = simulator.fault(error, seed, step + 1, Replay(seed, list(tape)))
            self._recorder.add_fault(self._log_share - self._log_ratios[plan.own], fault)
        rng.source = None  # whatever the path does while it is cleared away is no part of the next
        job.token.check()
        if trail:
            self._check(Replay(seed, tape), start.step, trail)
        if outcome != Outcome.MISS:
            self._arrive(outcome, self._nearest if outcome == Outcome.CUT else HIT)
        self._recorder.longest = max(self._recorder.longest, self._length)
        job.steps += step
        job.work += (
            PATH_COST
            + STEP_COST * step
            + _DRAW_COST * (self._length - start.length - step + start.step) * len(self._log_ratios)
        )

    def _steps(self, rng: Replay, start: _Start) -> Iterator[tuple[int, float, Any]]:
        """Those after the start."""
        path = self._simulator.margins(rng)
        if start.features:
            try:
                margin = number(next(itertools.islice(path, start.step - 1, None)))
            except Exception:
                raise _UnsteadyError from None
            if min(margin, 1e100) != start.features[0] or rng._left or len(rng._tape) != start.draws:
                raise _UnsteadyError
            if self._timed:
                self._timers.resume(rng._tape)
                self._retime()
        self._elements.clear()
        for step, margin in enumerate(path, start.step + 1):
            yield step, margin if type(margin) is float and margin == margin else number(margin), path
            self._elements.clear()

    def _check(self, rng: Replay, first: int, trail: list[list[float]]) -> None:
        """That the program takes the same path if its timers have their final values from the start."""
        try:
            path = self._simulator.margins(rng)
            margins = enumerate(itertools.islice(path, first, first + len(trail)), first + 1)
            again = [self._described(number(margin), step, path) for step, margin in margins]
        except Exception:
            again = []
        if not np.array_equal(again, trail, equal_nan=True):
            raise RetimingError(_RETIMED)

    def _described(self, margin: float, step: int, path: Any) -> list[float]:
        features = [margin if margin < 1e100 else 1e100, step, self._features[2]]
        if self._read:
            more, self._entries = self._read(path.gi_frame.f_locals)
            features += more
        return features

    def _goes_on(self, margin: float, step: int, path: Any, draws: int, waiting: list[_Start]) -> bool:
        plan = self._plan
        self._features = features = self._described(margin, step, path)
        if margin < self._nearest - plan.resolution:
            self._arrive(Outcome.RUNNING, features[0])
            self._nearest = features[0]
        log_weight = -self._log_ratios[plan.own]
        copies = 1.0
        if plan.guide and self._nearest > plan.level:
            log_value = self._log_share + plan.guide.log_value(features, log_weight) - self._log_unit
            if log_value < _LOG_DROP:
                copies = max(
                    math.exp(log_value) / rules.AFTER_DROP, min(math.exp(self._log_share) / rules.MOST_SHARE, 1)
                )
            elif log_value > _LOG_SPLIT and self._spare_paths > 0:
                copies = min(round(math.exp(min(log_value, 10)) / rules.AFTER_SPLIT), rules.MOST_COPIES)
        if self._log_share + log_weight < plan.log_floor:
            copies = min(copies, 0.5)
        if copies != 1:
            if self._rng.random() >= copies:
                return False
            self._log_share -= math.log(copies)
        if copies > 1:
            own = self._nearest, self._log_share, tuple(self._log_ratios), self._segment, self._entries, self._length
            waiting += [_Start(draws, step, features, *own)] * (int(copies) - 1)
            self._spare_paths -= int(copies) - 1
            self._branch(self._segment)
        self._begin_step()
        return True

    def _branch(self, parent: int) -> None:
        if self._plan.is_recorded:
            self._segment = len(self._parents)
            self._parents.append(parent)

    def _arrive(self, outcome: Outcome, reached: float) -> None:
        own = self._segment, self._root, self._nearest, reached, self._length, self._log_share
        self._arrivals.append((int(outcome), *own, *self._log_ratios[: len(self._plan.tilts)]))
        if self._plan.is_recorded:
            self._looks[-1][_REACHED] = reached

    def _begin_step(self) -> None:
        plan, ratios = self._plan, self._log_ratios
        log_weight, self._followed = -ratios[plan.own], plan.own
        for calm, burst, bursts in self._bursts:
            chance = bursts.chances.of_one(self._features)
            ratios[burst] = ratios[calm] + math.log(chance)
            ratios[calm] += math.log1p(-chance)
            if calm == plan.own and self._rng.random() < chance:
                self._followed = burst
        if plan.is_recorded:
            if len(self._looks) > _MOST_PENDING:
                self._flush()
            self._look = self._recorder.look_count + len(self._looks)
            own = self._nearest, self._log_share, log_weight, 1.0, self._followed != plan.own, self._nearest
            self._looks.append([self._segment, *own, *self._features])
        if self._timed:
            self._retime()

    def _retime(self) -> None:
        self._factors, self._cells = {}, {}
        self._timers.redraw({group: self._factor(group) for group in self._timers.running}, self._rng)

    def _factor(self, group: Group) -> float:
        """Of the hazard of these timers, for the whole of this step."""
        if (factor := self._factors.get(group)) is None:
            tilts, extras = self._tilts_at(group[0]), (0, group[1], 0.0)
            self._cells[group] = found = [(n, laws, cells.of_one(self._features, extras)) for n, cells, laws in tilts]
            is_tilted = found and found[0][0] == self._followed
            self._factors[group] = factor = found[0][1].draw_one(found[0][2], 0.0, 0.0, self._rng) if is_tilted else 1.0
        return factor

    def _settle(self) -> None:
        """Completes the likelihood of a step: with its timers, and as a burst or not. A second call changes nothing."""
        ratios = self._log_ratios
        for group, count, exposure in self._timers.elapsed():
            self._length += 1
            for index, laws, cell in self._cells[group]:
                ratios[index] += laws.log_ratio(cell, count, exposure, 0.0)
            if self._plan.is_recorded:
                self._draws[group[0]].append((self._look, count, exposure, 0.0, 0, group[1], 0.0))
        for calm, burst, _ in self._bursts:
            gap = ratios[burst] - ratios[calm]
            ratios[calm] += max(gap, 0) + math.log1p(math.exp(-abs(gap)))
            ratios[burst] = -math.inf

    def _flush(self) -> None:
        if self._looks:
            table = np.array(self._looks, float)
            looks = Looks._make([*table.T[: _REACHED + 1], table[:, _REACHED + 1 :]])
            self._recorder.add_looks(looks._replace(segment=looks.segment.astype(int), is_burst=looks.is_burst > 0))
        for site, rows in self._draws.items():
            self._add_draws(site, np.array(rows, float))
        self._looks.clear()
        self._draws.clear()
        self._recorder.make_room(self._rng)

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
        self._length += 1
        if self._length > self._plan.most_length or self._job.token.cell.value:
            raise _Abandoned

    def _number(self, site: Site, a: float, b: float, hint: float) -> float:
        self._count_draw()
        element = self._elements.get(site, 0)
        self._elements[site] = element + 1
        own = self._entries[element] if element < len(self._entries) else 0.0
        x = None
        for index, cells, laws in self._tilts_at(site):
            cell = cells.of_one(self._features, (element, hint, own))
            if x is None:
                is_own = index == self._followed
                x = laws.draw_one(cell, a, b, self._rng) if is_own else site[1].draw(0.0, a, b, self._rng, None, math)
            self._log_ratios[index] += laws.log_ratio(cell, x, a, b)
        if x is None:
            x = site[1].draw(0.0, a, b, self._rng, None, math)
        if self._plan.is_recorded:
            self._draws[site].append((self._look, x, a, b, element, hint, own))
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
        extras = np.arange(first, first + size), hint, np.array(self._entries) if len(self._entries) == size else 0.0
        tilts = self._tilts_at(site) if size else []
        found = [(index, laws, cells.of(np.array([self._features]), extras)) for index, cells, laws in tilts]
        if found and found[0][0] == self._followed:
            x = found[0][1].draw(found[0][2], a, b, self._rng, (1, size))
        else:
            x = site[1].draw(0.0, a, b, self._rng, (1, size), np)
        for index, laws, cells in found:
            self._log_ratios[index] += float(laws.log_ratios(cells, x, a, b).sum())
        self._job.work += (2e-5 + 4e-8 * size) * (1 + len(found))
        if self._plan.is_recorded:
            table = np.empty((7, 1, size))
            given: tuple[Any, ...] = self._look, x, a, b, *extras
            for column, values in zip(table, given, strict=True):
                column[...] = values
            self._add_draws(site, table[:, 0].T)
        return x.reshape(shape)

    def untilted(self, place: str) -> int:
        self._recorder.untilted.add(place)
        return self._job.key()


class RetimingError(InvalidInputError):
    """A program has used the delay of a timeout for something else too."""


class _UnsteadyError(Exception):
    """A replay has not come to where its path was."""

"""Collecting a forest in bounded memory."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from bluemoon.methods.tilted_splitting.paths import Arrivals, Draws, Forest, Looks, Site
from bluemoon.protocols import Array

Table = TypeVar("Table", Arrivals, Looks, Draws)
_MOST_CELLS = 3 << 23
_COLUMNS = 7  # of a draw, and of a look without its features
_PRIORITY = 30  # a look with an extreme draw, a burst or an arrival may be all that tells of a way to fail


def joined(tables: Sequence[Table]) -> Table:
    return type(tables[0])(*map(np.concatenate, zip(*tables, strict=True)))


def selected(table: Table, rows: Array) -> Table:
    return type(table)(*(each[rows] for each in table))


class Recorder:
    """Draws refer to looks by number. Those numbers change only in `make_room`."""

    def __init__(self, tilts: int, features: int, pieces: int) -> None:
        whole, real = np.zeros(0, int), np.zeros(0)
        self.arrivals = [Arrivals(whole, whole, whole, real, real, real, real, np.zeros((0, tilts)))]
        self.parents = [whole]
        self.ends: list[tuple[int, Array]] = []
        self.untilted: set[str] = set()
        self.longest = 0.0
        self.look_count = 0
        self._looks = [Looks(whole, real, real, real, real, real > 0, real, np.zeros((0, features)))]
        self._draws: dict[Site, list[Draws]] = defaultdict(list)
        self._cells = 0
        self._most_cells = _MOST_CELLS // pieces
        self._thinning = 1.0
        self._fault: tuple[float, Exception] | None = None

    def add_looks(self, looks: Looks) -> None:
        self._looks.append(looks)
        self.look_count += len(looks.segment)
        self._cells += looks.features.size + _COLUMNS * len(looks.segment)

    def add_draws(self, site: Site, draws: Draws) -> None:
        self._draws[site].append(draws)
        self._cells += _COLUMNS * len(draws.x)

    def add_fault(self, log_weight: float, error: Exception) -> None:
        if self._fault is None or log_weight > self._fault[0]:
            self._fault = log_weight, error

    def make_room(self, rng: np.random.Generator) -> None:
        """Drops looks at random, with their draws. Those that stay count for more."""
        if self._cells <= self._most_cells:
            return
        looks, draws = joined(self._looks), {site: joined(own) for site, own in self._draws.items()}
        is_telling = looks.is_burst | (looks.reached < looks.nearest)
        sizes = np.full(len(is_telling), looks.features.shape[1] + _COLUMNS)
        for site, own in draws.items():
            is_telling[own.look[site[1].is_extreme(own.x, own.a, own.b)]] = True
            sizes += _COLUMNS * np.bincount(own.look, minlength=len(sizes))
        priority = np.where(is_telling, _PRIORITY, 1) * looks.repeats
        while (chances := np.minimum(priority / self._thinning, 1)) @ sizes > self._most_cells / 2:
            self._thinning *= 1.5
        is_kept = rng.random(len(chances)) < chances
        self._looks, self._draws, self._cells, self.look_count = [], defaultdict(list), 0, 0
        self.add_looks(selected(looks._replace(repeats=looks.repeats / chances), is_kept))
        numbers = is_kept.cumsum() - 1
        for site, own in draws.items():
            self.add_draws(site, selected(own._replace(look=numbers[own.look]), is_kept[own.look]))

    def forest(self, count: int) -> Forest:
        looks = joined(self._looks)
        return Forest(
            count=count,
            parents=np.concatenate(self.parents),
            arrivals=joined(self.arrivals),
            looks=looks._replace(features=np.nan_to_num(looks.features).clip(-1e100, 1e100)),
            draws={site: joined(own) for site, own in self._draws.items()},
            ends=self.ends,
            longest=self.longest,
            untilted=frozenset(self.untilted),
            fault=self._fault[1] if self._fault else None,
        )


def merged(forests: Sequence[Forest]) -> Forest:
    if len(forests) == 1:
        return forests[0]
    parents: list[Array] = []
    arrivals, looks = [], []
    draws: dict[Site, list[Any]] = defaultdict(list)
    ends = []
    roots = segments = seen = 0
    for each in forests:
        parents.append(np.where(each.parents < 0, -1, each.parents + segments))
        arrivals.append(
            each.arrivals._replace(segment=each.arrivals.segment + segments, root=each.arrivals.root + roots)
        )
        looks.append(each.looks._replace(segment=each.looks.segment + segments))
        for site, own in each.draws.items():
            draws[site].append(own._replace(look=own.look + seen))
        ends += [(segment + segments, features) for segment, features in each.ends]
        roots += each.count
        segments += len(each.parents)
        seen += len(each.looks.segment)
    return Forest(
        count=roots,
        parents=np.concatenate(parents),
        arrivals=joined(arrivals),
        looks=joined(looks),
        draws={site: joined(own) for site, own in draws.items()},
        ends=ends,
        longest=max(each.longest for each in forests),
        untilted=frozenset().union(*(each.untilted for each in forests)),
        fault=next((each.fault for each in forests if each.fault), None),
    )

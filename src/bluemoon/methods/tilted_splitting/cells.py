"""Dividing the draws of a site into cells that need different tilts, by a regression tree (Breiman and others 1984)."""

from __future__ import annotations

import heapq
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from bluemoon.methods.tilted_splitting.families import BINOMIAL, Family
from bluemoon.methods.tilted_splitting.paths import EXTRAS
from bluemoon.protocols import Array, Job

SIGNIFICANT = 6.0  # a gain in log-likelihood, which the best of a few hundred tries seldom has by chance
LEAST_GAIN = 0.004  # for each path, and so about the share of the variance that it saves
KEPT_JUMPS = 0.2  # of their share at the whole site. A cell may have seen none only because it has few draws.
_MOST_CELLS, _MOST_DEPTH = 96, 12
_BINS = 48
_SAME = 0.9999  # a correlation


class Tree:
    """Features are numbered after the extras. A node is a cell's number, or (feature, threshold, lower, higher)."""

    def __init__(self, root: Any) -> None:
        self._root = root
        nodes, depths = [root], [0]
        rows = []
        for number, node in enumerate(nodes):
            if isinstance(node, tuple):
                rows.append((node[0], node[1], len(nodes), 0))
                nodes += node[2:]
                depths += [depths[number] + 1] * 2
            else:
                rows.append((EXTRAS, np.inf, number, node))
        self._feature, self._threshold, self._lower, self._cell = map(np.array, zip(*rows, strict=True))
        self._depth = max(depths)
        self.reads_extras = bool((self._feature < EXTRAS).any())

    def of(self, features: Array, extras: Sequence[Any], rows: Array | None = None) -> Array:
        starts = (np.arange(len(features)) if rows is None else rows)[:, None] * features.shape[1]
        numbers = features.ravel()
        strides = self._feature - EXTRAS
        if self.reads_extras:
            columns = np.broadcast_arrays(starts, *extras)[1:]
            places = np.arange(columns[0].size).reshape(len(starts), -1) + numbers.size
            strides = np.where(strides < 0, self._feature * places.size, strides)
            numbers = np.concatenate([numbers, *(each.ravel() for each in columns)])
        nodes = np.zeros(places.shape if self.reads_extras else starts.shape, int)
        for _ in range(self._depth):
            own = np.where(self._feature[nodes] < EXTRAS, places, starts) if self.reads_extras else starts
            nodes = self._lower[nodes] + (numbers[own + strides[nodes]] > self._threshold[nodes])
        return self._cell[nodes]

    def of_one(self, features: Sequence[float], extras: Sequence[float]) -> int:
        node = self._root
        while type(node) is tuple:
            feature, threshold, lower, higher = node
            node = (
                higher if (extras[feature] if feature < EXTRAS else features[feature - EXTRAS]) > threshold else lower
            )
        return node


def distinct_columns(table: Array, preferred: Sequence[int]) -> list[int]:
    """Those that vary, and are not a linear function of one that comes before."""
    varying = [each for each in preferred if table[:, each].min() < table[:, each].max()]
    some = table[:: len(table) // 4000 + 1, varying]
    some = some - some.mean(axis=0)
    some /= np.linalg.norm(some, axis=0).clip(1e-300)
    are_same = np.triu(abs(some.T @ some) > _SAME, 1)
    return [each for each, is_copy in zip(varying, are_same.any(axis=0), strict=True) if not is_copy]


def thinned(weights: Array, is_extreme: Array, most: int, job: Job) -> tuple[Array, Array]:
    """About so many rows, with weights that keep all sums unbiased."""
    if len(weights) <= most:
        return np.arange(len(weights)), weights
    shares = weights / weights.sum()
    if is_extreme.any():
        shares = 0.7 * shares + 0.3 * is_extreme * weights / (weights @ is_extreme)
    weights = after_roulette(weights, most * shares, job)
    rows = np.flatnonzero(weights)
    return rows, weights[rows]


def after_roulette(weights: Array, chances: Array, job: Job) -> Array:
    """Each is kept with its chance and made that much heavier, or else becomes zero."""
    is_kept = job.rng.random(len(weights)) < chances
    return np.divide(weights, np.minimum(chances, 1), out=np.zeros(len(weights)), where=is_kept)


def unit_of(weights: Array) -> float:
    """What one independent draw weighs."""
    return float(weights @ weights / max(weights.sum(), 1e-300))


class _Split(NamedTuple):
    loss: float
    number: int
    node: list[Any]
    rows: Array
    sums: Array
    depth: int
    column: int
    bin: int


def grown_tree(
    family: Family, table: Array, columns: Sequence[int], statistics: Array, weights: Array
) -> tuple[Tree, int]:
    """With its number of cells. The last of the `statistics` says which draws are extreme. A path weighs one."""
    if not columns:
        return Tree(0), 1
    edges = [_edges(table[:, each]) for each in columns]
    codes = np.column_stack([own.searchsorted(table[:, each]) for own, each in zip(edges, columns, strict=True)])
    codes += np.arange(len(columns)) * _BINS
    terms = np.vstack([statistics * weights, weights, weights**2])
    numbers = itertools.count()
    waiting: list[_Split] = []

    def sums_of(rows: Array) -> Array:
        own = codes[rows].ravel()
        sums = [np.bincount(own, each[rows].repeat(len(columns)), len(columns) * _BINS) for each in terms]
        return np.reshape(sums, (len(terms), len(columns), _BINS))

    def consider(node: list[Any], rows: Array, sums: Array, depth: int) -> None:
        lower, higher = sums.cumsum(axis=2)[..., :-1], sums[..., :0:-1].cumsum(axis=2)[..., ::-1]
        gains = _gain(family, lower) + _gain(family, higher) - _gain(family, lower + higher)
        units = np.maximum(*(each[-1] / each[-2].clip(1e-300) for each in (lower, higher)))
        gains *= (gains > SIGNIFICANT * units) & (np.minimum(lower[-2], higher[-2]) > 3 * units)
        column, bin = np.unravel_index(gains.argmax(), gains.shape)
        if gains.max() > LEAST_GAIN and depth < _MOST_DEPTH:
            heapq.heappush(waiting, _Split(-gains.max(), next(numbers), node, rows, sums, depth, int(column), int(bin)))

    root: list[Any] = []
    rows = np.arange(len(weights))
    consider(root, rows, sums_of(rows), 0)
    for _ in range(_MOST_CELLS - 1):
        if not waiting:
            break
        split = heapq.heappop(waiting)
        is_lower = codes[split.rows, split.column] <= split.column * _BINS + split.bin
        sides = [split.rows[is_lower], split.rows[~is_lower]]
        if not all(map(len, sides)):  # the sums of an empty side were only rounding
            continue
        split.node[:] = columns[split.column], float(edges[split.column][split.bin]), [], []
        small = int(len(sides[1]) < len(sides[0]))
        sums = sums_of(sides[small])
        consider(split.node[2 + small], sides[small], sums, split.depth + 1)
        consider(split.node[3 - small], sides[1 - small], split.sums - sums, split.depth + 1)
    cells = itertools.count()

    def frozen(node: list[Any]) -> Any:
        return (node[0], node[1], frozen(node[2]), frozen(node[3])) if node else next(cells)

    return Tree(frozen(root)), next(cells)


def _gain(family: Family, sums: Array) -> Array:
    extreme, total = sums[-3].clip(0), sums[-2].clip(0)
    return family.gain(sums) + BINOMIAL.gain([extreme, total / 2, (total - extreme).clip(0), total / 2])


def _edges(values: Array) -> Array:
    """Both by rank and by size, since the states that matter most may be the briefest."""
    some = np.sort(values[:: len(values) // 4000 + 1])
    low, high = values.min(), values.max()
    ranked = some[np.arange(1, _BINS // 2) * len(some) // (_BINS // 2)]
    return np.unique(np.append(ranked, np.linspace(low, high, _BINS // 2 + 1)[1:-1]))

"""Learning bursts, for an event that needs several unusual draws in one step, which may be any of many.

A tilt of single draws cannot serve there. If it is weak they never coincide, and if it is strong they do so at once,
and the later steps are never seen. Which steps of a path were bursts is known, so each round of learning is a step of
stochastic expectation and maximisation (Celeux and Diebolt 1985).
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Sequence

import numpy as np

from bluemoon.methods.tilted_splitting.families import BINOMIAL
from bluemoon.methods.tilted_splitting.fitting import divided, fitted_tilt
from bluemoon.methods.tilted_splitting.guide import stretches_of
from bluemoon.methods.tilted_splitting.paths import DISTANCE, EXTRAS, Bursts, Cells, Draws, Forest, Tilt
from bluemoon.protocols import Array, Job
from bluemoon.stats.weights import tempered

_FEWEST_STEPS = 2.0  # of an average path
_RAREST = 0.05  # bursts on an average path
_KEPT = 0.2  # of their mean chance, in every state. A state may have seen none only because none were drawn there.
_FORETOLD, _LIKELIEST = 0.3, 0.9  # chances
_SIDE, _ENOUGH = 0.3, 8  # the steps of a path that a side state counts for; the effective ones that it needs
_VISITS = 2.0 ** np.arange(-1, 5)  # steps of a path, which lie short of the distances at which the floor changes


class BurstChances:
    """A table by cell, and by the band between two `distances`."""

    def __init__(self, cells: Cells, distances: Array, table: Array) -> None:
        self._cells = cells
        self._distances = distances
        self._table = table
        self._lists = distances.tolist(), table.tolist()

    def of(self, features: Array) -> Array:
        bands = self._distances.searchsorted(features[:, DISTANCE], "right")
        return self._table[self._cells.of(features, ())[:, 0], bands]

    def of_one(self, features: Sequence[float]) -> float:
        distances, table = self._lists
        return table[self._cells.of_one(features, ())][bisect_right(distances, features[DISTANCE])]


def fitted_steps(
    forest: Forest, flows: Array, weights: Array, level: float, power: float, job: Job
) -> tuple[Tilt, Bursts | None]:
    """The calm tilt, and any bursts. Both are fitted to the `weights`, which are the `flows` with a prior added."""
    if (is_burst := _bursts_among(forest, flows, level)) is not None:
        widened = weights + _in_side_states(forest, flows)
        if chances := _fitted_chances(forest, is_burst, weights, widened, job):
            calm, burst = (fitted_tilt(forest, widened * each, power, job) for each in (~is_burst, is_burst))
            return calm, Bursts(burst, chances)
    return fitted_tilt(forest, weights, power, job), None


def _fitted_chances(forest: Forest, is_burst: Array, weights: Array, widened: Array, job: Job) -> BurstChances | None:
    """None if the state foretells the bursts, since one tilt can then do it all."""
    rows = np.flatnonzero(widened > 0)
    mean = float(widened @ is_burst / widened.sum())
    ones = np.ones(len(rows))
    picks = Draws(rows, ones * is_burst[rows], ones, ones * mean, np.zeros((len(rows), EXTRAS)))
    cells, groups = divided(BINOMIAL, forest.looks.features, picks, widened[rows], job)
    chances = np.array([np.average(picks.x[each], weights=widened[rows[each]]) if len(each) else 0 for each in groups])
    counts = np.array([picks.x[each] @ weights[rows[each]] for each in groups])
    if counts @ (chances < _FORETOLD) < _RAREST:
        return None
    distances, least = floors(forest, weights)
    return BurstChances(cells, distances, np.maximum.outer(chances.clip(_KEPT * mean, _LIKELIEST), least))


def _in_side_states(forest: Forest, flows: Array) -> Array:
    """More weight for the distances at which paths seldom are, so that what to do there is learned all the same.

    A step counts by what its path paid from then on. How a state was reached has no bearing on its best tilt.
    """
    looks, rows = forest.looks, np.flatnonzero(flows > 0)
    stretches = stretches_of(looks.features[rows, DISTANCE], flows[rows])
    added = np.zeros(len(flows))
    for stretch in np.flatnonzero(np.bincount(stretches, flows[rows]) < 1):
        if len(own := rows[stretches == stretch]) > _ENOUGH:
            futures = np.log(flows[own]) - looks.log_share[own] - looks.log_weight[own]
            added[own] = _SIDE * tempered(futures, wanted=max(_ENOUGH, 0.2 * len(own)))
    return added


def floors(forest: Forest, weights: Array) -> tuple[Array, Array]:
    """Distances, and the least chance of a burst short of each. The weights count the steps of an average path.

    One burst may have to follow another. Where paths seldom are, it costs little to try that often.
    """
    rows = np.flatnonzero(weights > 0)
    distances = forest.looks.features[rows, DISTANCE]
    order = distances.argsort()
    nearer = weights[rows[order]].cumsum().searchsorted(_VISITS).clip(max=len(rows) - 1)
    return distances[order[nearer]], np.append(0.5 / (0.5 + _VISITS) ** 2, 0)


def has_joint_draws(forest: Forest) -> bool:
    """Whether any step makes more than one."""
    if any(each.extras[:, 0].any() for each in forest.draws.values()):
        return True
    sites = np.zeros(len(forest.looks.segment), int)
    for each in forest.draws.values():
        sites[each.look] += 1
    return bool(sites.max(initial=0) > 1)


def _bursts_among(forest: Forest, flows: Array, level: float) -> Array | None:
    """By look. The steps that were drawn as bursts or that reached the level, as far as they stand out."""
    looks, steps = forest.looks, flows.sum()
    if steps < _FEWEST_STEPS or not has_joint_draws(forest):
        return None
    surprises = _surprises(forest, flows)
    is_last = (looks.reached <= level) & (flows > 0)
    for is_tried in looks.is_burst, is_last:
        if _RAREST < (count := flows @ is_tried) < steps / _FEWEST_STEPS:
            weights, own = flows[is_tried] / count, surprises[is_tried]
            mean = weights @ own
            # To pick one step among many is a surprise too, which a burst must make up for.
            if mean - np.linalg.norm(weights * (own - mean)) > (least := math.log(steps / count)):
                return (is_tried | is_last) & (surprises > least)
    return None


def _surprises(forest: Forest, flows: Array) -> Array:
    """Of the draws that followed each look, beyond what is usual at their sites on these paths."""
    totals = np.zeros(len(flows))
    for (_, family, _), draws in forest.draws.items():
        if (weights := flows[draws.look]).any():
            own = family.surprise(draws.x, draws.a, draws.b)
            totals += np.bincount(draws.look, own - np.average(own, weights=weights), len(flows))
    return totals

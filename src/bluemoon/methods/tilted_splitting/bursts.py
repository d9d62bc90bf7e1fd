"""Learning bursts, for an event that needs several unusual draws in one step, which may be any of many.

A tilt of single draws cannot serve there. If it is weak they never coincide, and if it is strong they do so at once,
and the later steps are never seen. Which steps of a path were bursts is known, so each round of learning is a step of
stochastic expectation and maximisation (Celeux and Diebolt 1985).
"""

from __future__ import annotations

import math
import operator
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.methods.tilted_splitting.cells import Tree
from bluemoon.methods.tilted_splitting.families import BINOMIAL
from bluemoon.methods.tilted_splitting.fitting import divided, fitted_tilt
from bluemoon.methods.tilted_splitting.guide import stretches_of
from bluemoon.methods.tilted_splitting.paths import DISTANCE, EXTRAS, STEP, TASTE, Bursts, Cells, Draws, Forest, Tilt
from bluemoon.protocols import Array, Job
from bluemoon.stats.weights import tempered

_FEWEST_STEPS = 2.0  # of an average path
_LOG_UNDER_WAY = -3.0  # the weight of a path
_HELD_BACK = 0.5  # the odds of a burst, over those that were fitted
_RAREST = 0.05  # bursts on an average path
_KEPT = 0.2  # of their mean chance, in every state. A state may have seen none only because none were drawn there.
_MOST_LOOKS = 30_000  # from which a box is found
_FORETOLD, _LIKELIEST = 0.3, 0.9  # chances
_ENOUGH = 8  # effective looks, from which a side state is learned
_OUTSIDE, _TRIED_OUTSIDE = 0.7, 0.5  # the steps of a path that lie outside the usual states; their chance of a burst


class Box(NamedTuple):
    """The ranges of the features that paths seldom leave."""

    lows: Array
    highs: Array

    @classmethod
    def of(cls, forest: Forest, weights: Array) -> Box:
        """The weights count the steps of an average path."""
        rows = np.flatnonzero(weights > 0)
        rows = rows[:: len(rows) // _MOST_LOOKS + 1]
        features, weights = forest.looks.features[rows], weights[rows] * weights.sum() / weights[rows].sum()
        order = features.argsort(axis=0)
        ordered, visits = np.take_along_axis(features, order, 0), weights[order].cumsum(axis=0)
        for tail in _OUTSIDE / 2.0 ** np.arange(12):
            ranks = ((visits < each).sum(axis=0).clip(max=len(rows) - 1) for each in (tail, weights.sum() - tail))
            box = cls(*(ordered[each, np.arange(features.shape[1])] for each in ranks))
            box.lows[[STEP, TASTE]], box.highs[[STEP, TASTE]] = -math.inf, math.inf
            if weights @ box.lacks(features) <= _OUTSIDE:
                break
        return box

    def joined(self, other: Box) -> Box:
        return Box(np.minimum(self.lows, other.lows), np.maximum(self.highs, other.highs))

    def lacks(self, features: Array) -> Array:
        return np.asarray(((features < self.lows) | (features > self.highs)).any(axis=1))


class BurstChances:
    """By cell. Outside the `usual` states they are high: one burst may have to follow another, and trying is cheap."""

    def __init__(self, cells: Cells, chances: Array, usual: Box) -> None:
        self._cells = cells
        self._chances = chances
        self._usual = usual
        self._lists = chances.tolist(), usual.lows.tolist(), usual.highs.tolist()

    def of(self, features: Array) -> Array:
        chances = self._chances[self._cells.of(features, ())[:, 0]]
        return np.maximum(chances, _TRIED_OUTSIDE * self._usual.lacks(features))

    def of_one(self, features: Sequence[float]) -> float:
        chances, lows, highs = self._lists
        chance = chances[self._cells.of_one(features, ())]
        is_outside = any(map(operator.lt, features, lows)) or any(map(operator.gt, features, highs))
        return max(chance, _TRIED_OUTSIDE) if is_outside else chance


class Plain(NamedTuple):
    """Of an average plain path. Shaken paths meet the event too soon, so their bursts are spread over its `steps`."""

    usual: Box
    steps: float = 0.0  # zero unless the paths were shaken


def fitted_steps(
    forest: Forest, flows: Array, weights: Array, level: float, power: float, plain: Plain, job: Job
) -> tuple[Tilt, Bursts | None]:
    """The calm tilt, and any bursts. Both are fitted to the `weights`, which are the `flows` with a prior added."""
    steps = max(flows.sum(), plain.steps / 2)
    if (is_burst := _bursts_among(forest, flows, level, steps)) is not None:
        usual = Box.of(forest, flows).joined(plain.usual)
        widened = weights + _in_side_states(forest, flows, usual)
        even = Tree(0), np.array([flows @ is_burst / steps]).clip(1e-9, _LIKELIEST)
        if found := even if plain.steps else _fitted_chances(forest, is_burst, weights, widened, job):
            calm, burst = (fitted_tilt(forest, widened * each, power, job) for each in (~is_burst, is_burst))
            return calm, Bursts(burst, BurstChances(*found, usual))
    return fitted_tilt(forest, weights, power, job), None


def _fitted_chances(
    forest: Forest, is_burst: Array, weights: Array, widened: Array, job: Job
) -> tuple[Cells, Array] | None:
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
    # Bursts that come too soon hide the later ones, and the next fit would then bring them sooner still.
    chances *= _HELD_BACK / (1 - chances + _HELD_BACK * chances)
    return cells, chances.clip(_KEPT * mean, _LIKELIEST)


def _in_side_states(forest: Forest, flows: Array, usual: Box) -> Array:
    """More weight for the states in which paths seldom are, so that what to do there is learned all the same.

    A step counts by what its path paid from then on. How a state was reached has no bearing on its best tilt.
    """
    looks, rows = forest.looks, np.flatnonzero(flows > 0)
    stretches = stretches_of(looks.features[rows, DISTANCE], flows[rows])
    is_outside = usual.lacks(looks.features[rows])
    added = np.zeros(len(flows))
    for stretch in np.unique(stretches[is_outside]):
        own = rows[is_outside & (stretches == stretch)]
        if len(own) > _ENOUGH and (lacking := _OUTSIDE * len(own) / is_outside.sum() - 2 * flows[own].sum()) > 0:
            futures = np.log(flows[own]) - looks.log_share[own] - looks.log_weight[own]
            added[own] = lacking * tempered(futures, wanted=max(_ENOUGH, 0.2 * len(own)))
    return added


def has_joint_draws(forest: Forest) -> bool:
    """Whether any step makes more than one."""
    if any(each.extras[:, 0].any() for each in forest.draws.values()):
        return True
    sites = np.zeros(len(forest.looks.segment), int)
    for each in forest.draws.values():
        sites[each.look] += 1
    return bool(sites.max(initial=0) > 1)


def _bursts_among(forest: Forest, flows: Array, level: float, steps: float) -> Array | None:
    """By look. The steps that were drawn as bursts or that reached the level, as far as they stand out."""
    looks = forest.looks
    if steps < _FEWEST_STEPS or not has_joint_draws(forest):
        return None
    surprises = _surprises(forest, flows)
    spread = math.sqrt(np.average(surprises**2, weights=flows))
    is_last = (looks.reached <= level) & (flows > 0)
    for is_tried in looks.is_burst, is_last:
        if _RAREST < (count := flows @ is_tried) < steps / _FEWEST_STEPS:
            weights = flows[is_tried] / count
            # The end of a gradual rise stands out a little too, so more is asked of a path that is well under way.
            is_under_way = weights @ (looks.log_weight + looks.log_share)[is_tried] < _LOG_UNDER_WAY
            doubt = spread * (2 * np.linalg.norm(weights) + is_under_way)
            # To pick one step among many is a surprise too, which a burst must make up for.
            if weights @ surprises[is_tried] - doubt > (least := math.log(steps / count)):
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

"""How a population is shared out among its paths. Any such rule is unbiased, if it leaves every path a chance.

The learned value function gets the largest share. But it may have missed a way to fail, and would then starve it. So
the rest goes by rules that do not rest on it, as in weighted ensemble simulation (Huber and Kim 1996).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from bluemoon.protocols import Array

# The shares are rules of thumb, checked by benchmarks/large.py. They go by weight times value; by that within each
# level of the score; by weight times score within each level; by the rarest fact; by weight alone; and, where a search
# has found ways to the target, by those.
_BY_VALUE, _BY_LEVEL, _BY_SCORE, _BY_NOVELTY, _BY_WEIGHT, _BY_SEARCH = 0.48, 0.14, 0.12, 0.09, 0.17, 0.5
_BY_WHOLE_SEARCH = 5.0
_BINS = 12  # a dozen levels each get enough paths to be of use
_RUNGS = 6  # likewise for each of several parts
_MOST_VALUES = 256  # of one variable that count as different facts
_RAREST = 12.0  # a fact that is e^12 times rarer than the best path gets no more for being rarer still


class Shares(NamedTuple):
    """Of the population, for each path. Together they add up to one."""

    valued: Array  # for copies that follow the learned tilt
    scouting: Array  # for copies that try steps which it neglects
    guided: Array  # for copies that follow the tilt which the score suggests
    plain: Array  # for copies that follow the true model

    @property
    def total(self) -> Array:
        return self.valued + self.scouting + self.guided + self.plain


class Progress(NamedTuple):
    """How far paths have come, each toward that part of the target which it is nearest to."""

    parts: Array
    rungs: Array  # counted from 0, which is no progress
    scores: Array

    @classmethod
    def of(cls, scores: Array, first: Array) -> Progress:
        """From the scores by path and part, and those of the initial state."""
        done = (scores - first) / np.maximum(-first, 1)
        parts, rows = done.argmax(axis=1), np.arange(len(done))
        done = done[rows, parts].clip(0)
        width = max(done.max() / (_BINS if len(first) == 1 else _RUNGS), 0.3 / max(-first.min(), 1))
        return cls(parts, (done / width).astype(int), np.maximum(scores, first)[rows, parts])

    @property
    def bins(self) -> Array:
        return self.rungs + (self.rungs > 0) * self.parts * _BINS


def allocate(
    log_weights: Array,
    log_values: Array,
    progress: Progress,
    facts: Array,
    searched: Array | None,
    doubt: float,
    attention: Array,
    is_informed: bool,
) -> Shares:
    """`doubt`, from 0 to 1, is how much of the learned value's share goes to the other rules instead."""
    worth, levels, everyone = log_weights + log_values, progress.bins, np.zeros(len(log_weights), int)
    focus = np.where(levels > 0, attention[progress.parts], 1)
    valued = (1 - doubt) * _BY_VALUE * _within(everyone, worth) + attention.max() * _BY_LEVEL * _within(
        levels, worth, focus
    )
    guided = attention.max() * _BY_SCORE * _within(levels, log_weights + progress.scores * (levels > 0), focus)
    scouting = (_BY_NOVELTY + doubt / 2) * _by_novelty(log_weights + log_values / 2, facts)
    if searched is not None and np.isfinite(searched).any():
        guided += (_BY_WHOLE_SEARCH if is_informed else _BY_SEARCH) * _within(everyone, log_weights + searched)
    plain = (_BY_WEIGHT + doubt / 5) * _within(everyone, log_weights)
    total = valued.sum() + scouting.sum() + guided.sum() + plain.sum()
    return Shares(valued / total, scouting / total, guided / total, plain / total)


def _by_novelty(log_sizes: Array, facts: Array) -> Array:
    """A fact is a variable with a value. Paths are binned by the total size of those that share their rarest fact."""
    log_sizes, rarest = log_sizes - log_sizes.max(), np.zeros(len(facts))
    if facts.size:
        facts = (facts & (_MOST_VALUES - 1)) + _MOST_VALUES * np.arange(facts.shape[1])
        totals = np.bincount(facts.ravel(), np.exp(np.maximum(log_sizes, -600)).repeat(facts.shape[1]))
        rarest = np.maximum(np.log(totals.take(facts).min(axis=1)), -_RAREST)
    return _within(_binned(rarest, math.log(4)), log_sizes - rarest)


def _binned(keys: Array, least_width: float) -> Array:
    return ((keys.max() - keys) / max(float(np.ptp(keys)) / _BINS, least_width)).astype(int)


def _within(bins: Array, log_sizes: Array, focus: Array | float = 1.0) -> Array:
    """Every bin that has a path gets a share in proportion to its `focus`, which its paths divide by their sizes."""
    tops = np.full(bins.max() + 1, -np.inf)
    np.maximum.at(tops, bins, log_sizes)
    shares = np.exp(np.maximum(log_sizes - tops[bins], -600))
    shares *= focus / np.bincount(bins, shares)[bins]
    return shares / shares.sum()

"""The weights of the arms, by Frank-Wolfe steps on a confidence bound of the gradient.

A round moves 1/t of the weight to the arm that promises most; a batch shares its move among those that promise
more than the mixture. The samples are drawn from the mixture that this gives, and not from that arm alone, so each
is weighted by exactly the distribution that it came from.
"""

from __future__ import annotations

import math

import numpy as np

from bluemoon.methods.mixture.columns import TIE
from bluemoon.methods.mixture.history import History
from bluemoon.protocols import Array

_MOST_STEPS = 48  # gradients for one round: benchmarks/mixture.py shows how near the optimum that gets
_SHARPEST = 200.0  # the power of the norm that stands in for a maximum: within 3.5% of it for 1,000 events


def _single(values: Array) -> Array:
    """In single precision, and with no number so small that its products would be subnormal, which is slow."""
    return np.where(values > 1e-16, values, 0).astype(np.float32)


class WeightLearner:
    """`thresholds` are the probabilities that events are to be told from, or NaN."""

    def __init__(self, objective: str | None, thresholds: Array, rel_error: float, history: History) -> None:
        self.weights = np.full(len(thresholds), 1 / len(thresholds))
        self._learned = self.weights
        self._draws = np.zeros(len(thresholds))  # expected, from each arm
        self._objective = objective
        self._thresholds = thresholds
        self._rel_error = rel_error
        self._history = history
        self._rounds = float(len(thresholds))

    def advance(self, rounds: int) -> None:
        history, arms = self._history, len(self.weights)
        self._draws += rounds * self.weights
        means = history.means()
        seen = means > 0
        if self._objective == "uniform" or not seen.any():
            return
        # Rows are scaled to one, and moments are relative to each event's squared mean, to stay in range.
        scale = history.ratios.max(axis=1)
        ratios = _single(history.ratios / scale[:, None])
        shares = history.events[:, seen] * (history.masses / history.count)[:, None] / means[seen]
        loads = _single(np.minimum(shares / np.maximum(scale[:, None] * means[seen], 1e-30), 1e15))
        urgency = self._urgency(means[seen], self._thresholds[seen])
        steps = min(rounds, _MOST_STEPS)
        for _ in range(steps):
            mixed = np.maximum(ratios @ _single(self._learned), 1e-9)
            pull = (loads @ _single(self._emphasis((1 / mixed) @ loads, urgency))) / mixed**2
            pull = _single(pull / max(pull.max(), 1e-30))
            promise = pull @ ratios + self._doubt(pull, ratios)
            # Arms whose event is unseen show no gradient, and must go on being tried.
            direction = np.where(seen, 0.0, 1 / arms)
            best = (-promise).argsort(kind="stable")[: rounds // steps]
            # Even shares would feed arms that do worse than the mixture, when the optimum needs only a few.
            gains = np.maximum(promise[best] - promise @ self._learned, 1e-30)
            direction[best] += (1 - direction.sum()) * gains / gains.sum()
            self._rounds += rounds / steps
            self._learned = self._learned + (direction - self._learned) * (rounds / steps / self._rounds)
        # No gradient shows a part of an event that was never met, so every arm is owed 2 log t draws.
        owed = np.clip((2 * math.log(self._rounds) - self._draws) / rounds, 0, 1 / arms)
        self.weights = owed + max(1 - owed.sum(), 0) * self._learned

    def _urgency(self, means: Array, thresholds: Array) -> Array:
        """What each event's relative variance is multiplied by in the objective."""
        if self._objective == "sum-variance":
            return (means / means.max()) ** 2
        without = 1.0 if self._objective == "simulation-cost" else self._rel_error
        gaps = np.where(np.isnan(thresholds), without, abs(means - thresholds) / means)
        # The cost is unbounded for an event on its threshold, so it is capped where the run would give up.
        return 1 / np.clip(gaps, TIE * self._rel_error, 1e6) ** 2

    def _emphasis(self, second_moments: Array, urgency: Array) -> Array:
        """The derivative of the objective by each second moment."""
        if self._objective == "sum-variance":
            return urgency
        costs = np.maximum(second_moments - 1, 1e-3) * urgency
        # A norm of n terms exceeds their maximum by up to log(n) / power, which should shrink as the noise does.
        sharpness = min(math.log1p(len(urgency)) * math.sqrt(self._rounds / len(urgency)), _SHARPEST)
        emphasis = urgency * (costs / costs.max()) ** sharpness
        return emphasis / emphasis.max()

    def _doubt(self, pull: Array, ratios: Array) -> Array:
        """Bernstein's bound on the error of each arm's gradient, at a failure probability of 1/t^2.

        For a sum 1/t is enough, since a sum loses little by an arm that is neglected for a while.
        """
        history = self._history
        log_term = (1 if self._objective == "sum-variance" else 2) * math.log(history.count + 1)
        heaviest = (pull**2 / history.repeats).argsort()[-256:]
        each = (pull / history.repeats)[heaviest, None] * ratios[heaviest]
        variance = history.repeats[heaviest] @ each**2
        return np.sqrt(2 * variance * log_term) + each.max(axis=0) * log_term / 3

"""Splitting on a user's own simulator."""

import itertools
import math

import numpy as np
import pytest
from support import FALSE_ALARM, assert_right, with_slow

import bluemoon as bm


class Surplus:
    """Exponential gains and losses. The overshoot is memoryless, which gives an exact answer."""

    def initial(self, count, rng):
        return np.zeros(count)

    def step(self, states, rng):
        return states + rng.exponential(1 / 3, len(states)) - rng.exponential(1 / 2, len(states))


class Walk:
    def initial(self, count, rng):
        return np.ones((count, 2), int)

    def step(self, states, rng):
        return states + (rng.random(states.shape) < 0.1)


OPTIONS = {"seed": 1, "confidence": 1 - FALSE_ALARM, "rel_error": 0.25}


@pytest.mark.parametrize(
    ("levels", "method"),
    with_slow(
        itertools.product([None, "sequential"], ["restart", "fixed-effort", "fixed-success", "auto"]),
        [("sequential", method) for method in ("fixed-effort", "fixed-success", "auto")],
    ),
)
def test_a_continuous_state(method, levels):
    result = bm.reach_probability(
        Surplus(), lambda x: x >= 10, lambda x: x, avoid=lambda x: x < -3, method=method, levels=levels, **OPTIONS
    )
    # exp(x) is a martingale, and its means just past the two ends are 3/2 e^10 and 2/3 e^-3.
    exact = (1 - 2 / 3 * math.exp(-3)) / (3 / 2 * math.exp(10) - 2 / 3 * math.exp(-3))
    assert_right(result, exact)


@pytest.mark.slow
def test_a_horizon_and_whole_states():
    result = bm.reach_probability(
        Walk(), lambda s: s.sum(axis=1) == 10, lambda s: s.sum(axis=1), max_steps=4, **OPTIONS
    )
    assert result.interval[0] <= 1e-8 <= result.interval[1] < 2e-8


@pytest.mark.parametrize(
    ("simulator", "target", "importance", "message"),
    [
        (object(), np.isnan, abs, "needs the methods"),
        (Surplus(), lambda x: x - 6, abs, "one Boolean for each state"),
        (Surplus(), np.isnan, lambda x: 1.0, "one number for each state"),
        (type("Broken", (Surplus,), {"step": lambda *args: args[1] * np.nan})(), np.isinf, abs, "NaN"),
        (
            type("Broken", (Walk,), {"step": lambda *args: args[1] / 2})(),
            lambda s: s[:, 0] > 5,
            lambda s: s[:, 0],
            "same kind",
        ),
    ],
)
def test_mistakes_are_named(simulator, target, importance, message):
    with pytest.raises(bm.InvalidInputError, match=message):
        bm.reach_probability(simulator, target, importance)


def test_cross_entropy_is_refused():
    with pytest.raises(bm.InvalidInputError, match="cannot use the method"):
        bm.reach_probability(Surplus(), np.isnan, abs, method="cross-entropy")

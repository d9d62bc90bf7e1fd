"""Uniform draws that are put off until they are compared."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM

import bluemoon as bm
from bluemoon.methods.tilted_splitting.families import BINOMIAL
from bluemoon.problems.simulator.replay import Replay


class Noting(Replay):
    def __init__(self):
        super().__init__(1, [])
        self.families = set()

    def _variate(self, family, *arguments, **keywords):
        self.families.add(family)
        return super()._variate(family, *arguments, **keywords)


CHANCES = np.array([0.1, 0.5, 2.0, -1.0, math.nan])
PUT_OFF = {
    "rng.random() < 0.3": 0.3,
    "rng.random() >= 0.3": 0.7,
    "0.3 > rng.random()": 0.3,
    "c[0] <= rng.random()": 0.9,
    "rng.uniform() < c[1] * abs(-c[0]) + min(0.1, 1)": 0.15,
    "rng.random() < (0.2 if c[0] > 1 else 0.6)": 0.6,
    "rng.random() < (0.2 if c[0] < 1 else 0.6)": 0.2,
    "0.2 < rng.random() < 0.5": 0.3,
    "0.5 > rng.random() >= 0.6": 0,
    "rng.random(5) < c": [0.1, 0.5, 1, 0, 0],
    "rng.random(size=(1, 5)) > c": [[0.9, 0.5, 0, 1, 0]],
    "1 if rng.random() > 0.25 else 0": 0.75,
}
DRAWN = {
    "rng.random() < rng.random()": 0.5,
    "rng.random() < Fraction(1, 4)": 0.25,
    "rng.random() < c": [0.1, 0.5, 1, 0, 0],
    "c > rng.random(5)": [0.1, 0.5, 1, 0, 0],
    "rng.random((1, 1)) < c": [[0.1, 0.5, 1, 0, 0]],
    "rng.random() * 2 < 0.5": 0.25,
    "0.5 > -rng.random()": 1,
    "abs(rng.random()) < 0.5": 0.5,
    "max(rng.random(), 0.1 < 2)": 1,
    "[rng.random(), 1 < 2][0] < 0.5": 0.5,
    "rng.random(3).max() < 0.5": 0.125,
    "rng.random() + (c[0] < 1) < 1.5": 0.5,
    "(u := rng.random()) < 0.5 and u > 0.25": 0.25,
    "(rng.random() or 1) < 0.5": 0.5,
    "rng.random() == 0.5": 0,
    "rng.uniform(0, 2) < 0.5": 0.25,
}


@pytest.mark.parametrize("text", PUT_OFF | DRAWN)
def test_a_comparison_keeps_its_chance(text):
    test, rng = eval(f"lambda rng, c: {text}", {"Fraction": Fraction}), Noting()
    chances = np.array((PUT_OFF | DRAWN)[text], float)
    counts = sum(np.asarray(test(rng, CHANCES), float) for _ in range(1000))
    low, high = stats.binom.interval(1 - FALSE_ALARM / 5, 1000, chances)
    assert counts.shape == chances.shape and (low <= counts).all() and (counts <= high).all()
    assert (rng.families == {BINOMIAL}) == (text in PUT_OFF)


def test_a_narrow_range_is_found():
    def path(rng):
        return 0 if 0.5 < rng.random() < 0.5 + 1e-9 else 6 - rng.normal()

    low, high = bm.reach_probability(path, seed=1, confidence=1 - FALSE_ALARM, rel_error=0.2).interval
    assert low <= 1e-9 + stats.norm.sf(6) <= high

"""Uniform draws that are put off until they are compared."""

import bisect
import copy
import json
import math
import pickle
from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from support import FALSE_ALARM, assert_right

import bluemoon as bm
from bluemoon.methods.tilted_splitting.families import BINOMIAL
from bluemoon.problems.simulator.replay import Replay
from bluemoon.problems.simulator.rng import Uses


class Noting(Replay):
    def __init__(self):
        super().__init__(1, Uses(), [])
        self.families = set()

    def _variate(self, family, *arguments, **keywords):
        self.families.add(family)
        return super()._variate(family, *arguments, **keywords)


NAMES = {each.__name__: each for each in (Fraction, bisect, copy, math, pickle)} | {"np": np, "stats": stats}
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
    "rng.random() < c": [0.1, 0.5, 1, 0, 0],
    "c > rng.random(5)": [0.1, 0.5, 1, 0, 0],
    "rng.random((1, 1)) < c": [[0.1, 0.5, 1, 0, 0]],
    "rng.random() * 2 < 0.5": 0.25,
    "c[1] * rng.random() - 0.1 < 0": 0.2,
    "rng.uniform(1, 3) / 2 < 0.75": 0.25,
    "(u := rng.random()) < 0.5 and u > 0.25": 0.25,
    "((u := rng.random(2)) < 0.5) & (u * np.array([2, 0]) > 0.25)": [0.375, 0],
    "bisect.bisect([0.2, 0.3, 0.9], rng.random()) == 2": 0.6,
    "np.searchsorted([0.2, 0.3, 0.9], rng.random(2)) == 1": [0.1, 0.1],
    "(rng.random(2)[:, None] < np.array([0.2, 0.7])).sum(axis=1) == 1": [0.5, 0.5],
    "(u := rng.random(2))[1] < 0.4 and u[1] > 0.1": 0.3,
}
DRAWN = {
    "rng.random() < rng.random()": 0.5,
    "rng.random() < Fraction(1, 4)": 0.25,
    "0.5 > -rng.random()": 1,
    "abs(rng.random()) < 0.5": 0.5,
    "rng.random(3).max() < 0.5": 0.125,
    "rng.random() + (c[0] < 1) < 1.5": 0.5,
    "(rng.random() or 1) < 0.5": 0.5,
    "rng.random() == 0.5": 0,
    "(u := rng.random()) < 0.5 and u + u < 0.25": 0.125,
    "((u := rng.random(2)) > 0.5) & (u**2 < 0.36)": [0.1, 0.1],
}


@pytest.mark.parametrize("text", PUT_OFF | DRAWN)
def test_a_comparison_keeps_its_chance(text):
    test, rng = eval(f"lambda rng, c: {text}", NAMES), Noting()
    chances = np.array((PUT_OFF | DRAWN)[text], float)
    counts = sum(np.asarray(test(rng, CHANCES), float) for _ in range(1000))
    low, high = stats.binom.interval(1 - FALSE_ALARM / 5, 1000, chances)
    assert counts.shape == chances.shape and (low <= counts).all() and (counts <= high).all()
    assert (rng.families == {BINOMIAL}) == (text in PUT_OFF)


# u is one number, v has three, and m has two rows of three.
PROGRAMS = """
r = u + 1, 1 + u, 1 - u, 2 / u, u**2, 2**u, u // 0.3, u % 0.3, divmod(u, 0.3), -u, u * -1, u * 0, u * u, u - u, u / v
r = int(u * 7), round(u, 2), math.floor(9 * u), math.log(u), f"{u:.3f}", str(u), bool(u), u.is_integer(), hash(u)
r = isinstance(u, float), np.isscalar(u), np.ndim(u), isinstance(v, np.ndarray), isinstance(v[0], np.float64)
r = ~(u < np.float64(0.5)), ~(np.float64(0.5) < u), ~(u * np.float64(2) < 1), u < 0.5, u < np.float32(0.3), u < True
r = np.log(u), np.array([u, u]), np.array([v, v]), np.stack([v, v]), np.maximum(u, v), np.where(v < u, v, u), np.sum(m)
r = min(u, 0.5), sorted([u, 0.3, v[0]]), sum(v), max(v), list(v), v.tolist(), len(m), m.shape, m.dtype, v @ v, v[0] in v
r = copy.copy(u), copy.deepcopy(v), pickle.loads(pickle.dumps(m)), Fraction(u), {u: 1}[u], stats.norm.ppf(v)
r = u < math.nan, u > -math.inf, v <= math.inf, v * 0 < 0, v * 0 <= 0, v / 0.5 - 1 >= 0, v * -1 < -0.5, v > [1, 2, 0]
r = m < v, m.T[1] < 0.5, m[..., None] > np.array([0.2, 0.6]), m[1, 2] < 0.5, m[:, v < 0.5], m[[1]]
r = np.searchsorted([0.2, 0.5], v), np.searchsorted([0.5], u, side="right"), np.array([0.5]).searchsorted(v), np.sort(v)
r = np.ma.masked_less(v, 0.5).filled(0), np.concatenate((v, m[0])), np.clip(v, 0.2, 0.7), np.arange(3) * v < 0.4
a, b, c = v; r = a < 0.5, b * 2 < 1, math.log(c), v
first = v[0]; w = v * 2; low = w < 1; v[:] = 5; r = first, w, low, v, v < 1
w = m[0]; w *= 3; w -= 1; r = w < 0.5, m < 0.5, m
w = m[0]; low = m < 0.5; w += 1; r = low, m, m < 1.5
w = v; v /= np.array([1, -2, 4]); r = w, v
scale = np.ones(3); w = v * scale; scale[:] = 9; r = w < 0.5, w
np.multiply(v, 2, out=v); m.sort(); r = v < 1, m < 0.5, m
w = u; w *= 4; w -= 1; r = w < 0, w < 1, u, w
x = np.zeros(3); x += v; x[0] = u; x[1:] = m[0, 1:]; r = x
""".strip().splitlines()


@pytest.mark.parametrize("program", PROGRAMS)
def test_a_program_cannot_tell_a_stand_in_from_its_final_value(program):
    rng = Noting()
    for _ in range(20):
        given = {"u": rng.random(), "v": rng.random(3), "m": rng.random((2, 3))}
        untouched = {name: each * 1 for name, each in given.items()}
        exec(program, ours := NAMES | given)
        exec(program, theirs := NAMES | copy.deepcopy(untouched))
        for found, expected in zip(ours["r"], theirs["r"], strict=True):
            assert found.__class__ is expected.__class__ and np.asarray(found).dtype == np.asarray(expected).dtype
            assert np.array_equal(found, expected) or np.allclose(found, expected, rtol=1e-12)


def assert_reaches(simulator, exact, **keywords):
    assert_right(bm.reach_probability(simulator, **keywords, seed=1, confidence=1 - FALSE_ALARM, rel_error=0.3), exact)


def test_a_number_that_must_be_a_real_float_is_one():
    def path(rng):
        logged, u = rng.random(), rng.random()
        json.dumps([logged, logged < 0.5])
        return 0 if 0.5 < u < 0.5 + 1e-9 else 6 - rng.normal()

    assert_reaches(path, 1e-9 + stats.norm.sf(6))


def test_a_stand_in_that_a_rare_path_cannot_take_has_a_remedy():
    def path(rng):
        if (x := rng.normal()) > 4:
            json.dumps(rng.random())
        return 5 - x

    with pytest.raises(bm.FunctionError, match=r"Wrap it in float\(\)"):
        bm.reach_probability(path, seed=1)


def test_a_number_that_is_kept_for_later_steps_is_read_and_copied():
    def path(rng):
        strength, load = rng.uniform(1, 2), 0.0
        for _ in range(3):
            load += rng.exponential(0.05)
            yield 0 if strength < load else strength - 0.5 if load > 0.9 else 2 - load

    excess = 0.05 * sum((3 - n) * stats.poisson.pmf(n, 20) for n in range(3))  # the mean of the load beyond 1
    assert_reaches(path, excess)


def test_a_tiny_chance_is_found_in_a_state_that_plain_paths_never_reach():
    def step(x, rng):
        u = rng.random(len(x))
        return np.where((u > 1e-3) & (u < 1e-3 + 1e-12 * (x == 2)), 9, x + (u < 1e-3))

    walk = SimpleNamespace(initial=lambda count, rng: np.zeros(count, int), step=step)
    exact = 1e-12 * stats.binom.pmf(2, np.arange(9), 1e-3).sum()
    assert_reaches(walk, exact, margin=lambda x: 9 - x, max_steps=9)


def test_a_narrow_range_is_found():
    def path(rng):
        return 0 if 0.5 < rng.random() < 0.5 + 1e-9 else 6 - rng.normal()

    assert_reaches(path, 1e-9 + stats.norm.sf(6))

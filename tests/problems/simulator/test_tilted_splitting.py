"""Both forms of simulator under the method that tilts their draws."""

import math
import random
import time
from dataclasses import replace

import numpy as np
import pytest
from generated import coincidences, more_programs, picks, processes, programs
from generated.programs import Arrays
from scipy import stats
from support import FALSE_ALARM, assert_mean, assert_right, job, with_slow

import bluemoon as bm
from bluemoon.methods.tilted_splitting import recording, witnesses
from bluemoon.methods.tilted_splitting.bursts import Box, BurstChances
from bluemoon.methods.tilted_splitting.cells import Tree
from bluemoon.methods.tilted_splitting.families import POISSON
from bluemoon.methods.tilted_splitting.guide import AdditiveGuide
from bluemoon.methods.tilted_splitting.laws import TRUE_LAW, Blends, Histogram, Histograms
from bluemoon.methods.tilted_splitting.mixture import Mixture, Way
from bluemoon.methods.tilted_splitting.paths import DISTANCE, EXTRAS, Bursts, Plan
from bluemoon.options import Options
from bluemoon.problems.simulator.check import _problem

SURE = {"seed": 1, "confidence": 1 - FALSE_ALARM, "rel_error": 0.3, "time_limit": 400}
CASES = programs.CASES | more_programs.CASES | coincidences.CASES | processes.CASES | picks.CASES
QUICK = ["double_well", "outbreak", "untiltable", "insurer", "crews", "stack_up", "lightning"]
QUICK += ["false_trip", "interlocks", "long_workshop", "bond"]


@pytest.mark.parametrize("name", with_slow(CASES, [each for each in CASES if each not in QUICK]))
def test_known_answers(name):
    case = CASES[name]()
    result = bm.reach_probability(case.simulator, **case.keywords, **SURE)
    assert_right(result, case.exact)
    assert any("could not be tilted" in each for each in result.warnings) == (name == "untiltable")


@pytest.mark.slow
def test_a_climb_that_settles_on_the_last_steps_is_widened():
    """With this seed the first climb fails only after day 80, which is a sixth of the answer."""
    case = CASES["pumps"]()
    assert_right(bm.reach_probability(case.simulator, **case.keywords, **SURE | {"seed": 11}), case.exact)


def walk(rng):
    level = 1
    while level > 0:
        level += int(rng.poisson(0.5)) - int(rng.random() + 0.2 < 1)  # not a plain trial, so it takes a histogram
        yield 4 - level


def walks(x, rng):
    return x + rng.poisson(0.5, len(x)) - (rng.random(len(x)) + 0.2 < 1)


WALKS = Arrays(lambda count, rng: np.ones(count, int), walks)
ENDS = {"margin": lambda x: 4 - x, "avoid": lambda x: x <= 0}
FORMS = {"generator": (walk, {}), "arrays": (WALKS, ENDS)}


def exact_walk():
    rises = np.arange(1, 4) - np.arange(1, 4)[:, None]
    kernel = 0.2 * stats.poisson.pmf(rises, 0.5) + 0.8 * stats.poisson.pmf(rises + 1, 0.5)
    hits = 0.2 * stats.poisson.sf([2, 1, 0], 0.5) + 0.8 * stats.poisson.sf([3, 2, 1], 0.5)
    return np.linalg.solve(np.eye(3) - kernel, hits)[0]


def paths_of(form):
    simulator, keywords = FORMS[form]
    problem = _problem(
        simulator, dict.fromkeys(["margin", "target", "importance", "avoid"]) | keywords, None, Options()
    )
    problem.prepare(job())
    return problem.paths


def arbitrary_mixture(form, stride):
    """The guides are wrong on purpose, so that paths are both split and dropped."""
    guides = [
        AdditiveGuide(0.0, 1.0, [(0, np.array([1.0, 2, 3]), np.array(own))]) for own in ([3.5, -0.5, 0], [-0.3, 3, 0])
    ]
    paths = paths_of(form)
    counts, coins = paths.grow(Plan(tilts=[{}], is_recorded=True), 20, job()).draws
    cells = Tree((EXTRAS + DISTANCE, 2.5, 0, 1))
    coin = Histogram(np.array([0, 0.5, 0.85, 1]), np.array([0.3, 0.3, 0.4]))
    tilts = [
        {counts: (cells, Blends(POISSON, [((0.5, 1.0),), ((0.9, 0.8), (1.8, 0.2))]))},
        {counts: (cells, Blends(POISSON, [TRUE_LAW, ((1.0, 1.0),)])), coins: (cells, Histograms([coin, Histogram()]))},
        {},
    ]
    columns = np.arange(len(paths.names))
    chances = BurstChances(
        cells, np.array([0.3, 0.1]), Box(np.where(columns == DISTANCE, 1.5, -np.inf), columns + np.inf)
    )
    bursts = None, Bursts(tilts[0], chances), Bursts(tilts[1], chances)
    ways = list(map(Way, tilts, bursts, [*guides, None], (-3, -3, -5)))
    return Mixture(paths, ways, stride, 300)


@pytest.mark.parametrize("form, stride", [("generator", 1), ("arrays", 1), ("arrays", 2)])
def test_arbitrary_tilts_bursts_and_guides_are_unbiased(form, stride):
    samples = arbitrary_mixture(form, stride).draw(200_000 if form == "arrays" else 80_000, job())
    assert_mean(samples.values, samples, exact_walk())


@pytest.mark.parametrize("form, stride", [("generator", 1), ("arrays", 2)])
def test_a_witness_weighs_what_its_path_did(form, stride, monkeypatch):
    monkeypatch.setattr(witnesses, "_LOG_HEAVY", -math.inf)
    monkeypatch.setattr(witnesses, "_LOG_SHARE", -math.inf)
    mixture = arbitrary_mixture(form, stride)
    forest = mixture.paths.grow(replace(mixture.plan(1), is_recorded=True), 300, job())
    (kept := witnesses.Witnesses()).note(forest)
    heavy = kept.heavy_under(replace(mixture, ways=[each._replace(guide=None) for each in mixture.ways]))
    unsplit = mixture.log_payoffs(forest) - forest.arrivals.log_share
    assert len(heavy.paths) == 4 and abs(heavy.log_weights[:, None] - unsplit).min(axis=1).max() < 1e-9


def test_scouts_pass_a_row_of_tests_one_by_one():
    def path(rng):
        is_through = rng.random() < 0.01 and rng.random() > 0.99 and rng.random() < 0.01 and rng.random() > 0.99
        is_through = is_through and rng.normal() > 2 and rng.normal() < -2 and rng.normal() > 2 and rng.normal() < -2
        return 0 if is_through else 7.8 - rng.normal()

    exact = 1e-8 * stats.norm.sf(2) ** 4 + stats.norm.sf(7.8)
    assert_right(bm.reach_probability(path, **SURE), exact)


def test_ways_between_the_ends_of_a_uniform_draw_are_found():
    def path(rng):
        yield 1 if any(rng.integers(9) != 4 for _ in range(10)) else 0
        yield 6.2 - rng.normal()

    assert_right(bm.reach_probability(path, **SURE), 9.0**-10 + stats.norm.sf(6.2))


@pytest.mark.parametrize("form", FORMS)
def test_a_recording_stays_small_and_keeps_its_totals(form, monkeypatch):
    plan = Plan(tilts=[{}], is_recorded=True)
    monkeypatch.setattr(recording, "_MOST_CELLS", 80_000)
    forest = paths_of(form).grow(plan, 5000, own := job())
    looks = own.steps + 5000
    assert len(forest.looks.repeats) < looks / 3
    assert forest.looks.repeats.sum() == pytest.approx(looks, rel=6 / math.sqrt(len(forest.looks.repeats)))


@pytest.mark.parametrize(
    "noise",
    [
        lambda count, rng: rng.normal(size=(2, count)).sum(axis=0),
        lambda count, rng: rng.normal(size=2 * count).reshape(2, count).sum(axis=0),
        lambda count, rng: rng.normal(size=count)[::-1] + np.roll(rng.normal(size=count), 3),
    ],
    ids=["paths last", "reshaped", "reordered"],
)
def test_a_draw_is_charged_only_to_the_path_that_it_moves(noise):
    simulator = Arrays(lambda count, rng: np.zeros(count), lambda x, rng: x + noise(len(x), rng) - 1)
    stepped = Arrays(
        lambda count, rng: np.zeros((count, 2)), lambda x, rng: np.c_[simulator.step(x[:, 0], rng), x[:, 1] + 1]
    )
    result = bm.reach_probability(
        stepped,
        margin=lambda x: np.maximum(9 - x[:, 0], 0.1 * (6 - x[:, 1])),
        max_steps=6,
        method="tilted-splitting",
        **SURE,
    )
    assert_right(result, stats.norm.sf(15 / math.sqrt(12)))


@pytest.mark.parametrize(
    "source", [random.random, np.random.default_rng(1).random, lambda: time.perf_counter() * 1e6 % 1]
)
def test_other_randomness_is_detected(source):
    def path(rng):
        yield 2 + rng.random() + source()

    with pytest.raises(bm.InvalidInputError, match="draws from something else"):
        bm.reach_probability(path)
    arrays = Arrays(WALKS.initial, lambda x, rng: walks(x, rng) - (np.array([source() for _ in x]) < 0.3))
    with pytest.raises(bm.InvalidInputError, match="draws from something else"):
        bm.reach_probability(arrays, **ENDS)
    old = bm.reach_probability(arrays, lambda x: x >= 4, lambda x: x, avoid=ENDS["avoid"], rel_error=0.5)
    assert old.status == "converged" and "draws from something else" in old.warnings[-1]


def test_a_generator_that_seeds_itself_is_refused():
    with pytest.raises(bm.InvalidInputError, match="drew nothing"):
        bm.reach_probability(lambda rng: walk(np.random.default_rng(1)))


@pytest.mark.parametrize("depth", [2, 25])
@pytest.mark.parametrize(
    "bad, message", [(lambda: 1 / 0, "ZeroDivisionError"), (lambda: math.nan, "NaN"), (lambda: np.ma.masked, "masked")]
)
def test_a_fault_comes_with_its_path(bad, message, depth):
    def path(rng):
        level = 1
        while level > 0:
            level += 1 if rng.random() < 0.3 else -1
            yield bad() if level == depth else 30 - level

    with pytest.raises(bm.FunctionError, match=f"{message}.*step \\d+ of the path with the seed \\d+") as caught:
        bm.reach_probability(path, seed=1)
    again = path(caught.value.rng)
    assert [next(again) for _ in range(caught.value.inputs["step"] - 1)][-1:] in ([], [31 - depth])
    with pytest.raises((ZeroDivisionError, AssertionError)):
        assert next(again) > 0


@pytest.mark.parametrize("margin", [lambda x: np.where(x > 12, np.nan, 15 - x), lambda x: np.ma.masked_less(15 - x, 3)])
def test_gaps_in_an_array_of_margins_are_not_safe(margin):
    with pytest.raises(bm.FunctionError, match="NaN or masked"):
        bm.reach_probability(WALKS, margin=margin, avoid=ENDS["avoid"], seed=1)


def test_an_array_simulator_that_raises():
    def step(x, rng):
        return walks(x, rng) if x.max() < 9 else {}["missing"]

    simulator = Arrays(WALKS.initial, step)
    with pytest.raises(bm.FunctionError, match=r"KeyError.*step \d+ .* seed 1"):
        bm.reach_probability(simulator, margin=lambda x: 15 - x, avoid=ENDS["avoid"], seed=1)
    with pytest.raises(KeyError, match="seed 1"):
        bm.reach_probability(simulator, lambda x: x >= 15, lambda x: x, avoid=ENDS["avoid"], seed=1)


def test_a_fault_that_only_wild_paths_meet_does_not_stop_the_run():
    def path(rng):
        return 5 - rng.normal() + 0 * math.sqrt(9 + rng.normal())

    assert_right(bm.reach_probability(path, **SURE), stats.norm.sf(5))


@pytest.mark.parametrize(
    "simulator, keywords, message",
    [
        (walk(None), {}, "without calling it"),
        (walk, {"margin": abs}, "Leave out margin"),
        (WALKS, {}, "give a margin"),
        (WALKS, {"margin": abs, "target": abs}, "give a margin"),
        (lambda rng: [rng.random() < 2], {}, "must be a number"),
        (lambda: iter([1]), {}, "TypeError"),
        (walk, {"method": "restart"}, "cannot use the method"),
    ],
)
def test_mistakes_are_named(simulator, keywords, message):
    with pytest.raises(bm.InvalidInputError, match=message):
        bm.reach_probability(simulator, **keywords)


@pytest.mark.parametrize("form", FORMS)
def test_typical_paths(form, tmp_path):
    simulator, keywords = FORMS[form]
    result = bm.reach_probability(simulator, **keywords, trace=True, report=tmp_path / "a.html", seed=1)
    assert "Typical path 3" in repr(result) and "Typical path 3" in (tmp_path / "a.html").read_text(encoding="utf-8")
    for path in result.trace["paths"]:
        margins = [
            step["changes"]["margin"]
            for step in [{"changes": path["start"]}, *path["steps"]]
            if "margin" in step["changes"]
        ]
        assert margins[-1] <= 0 < min(margins[:-1], default=1) and max(np.diff([3, *margins])) <= 1
        assert path["length"] == len(path["steps"])


@pytest.mark.parametrize("name", ["insurer", "outbreak"])
def test_processes_and_checkpoints_give_the_same_answer(name, tmp_path):
    case, file = CASES[name](), tmp_path / "kept.json"
    keywords = case.keywords | {"seed": 1, "rel_error": 0.2}
    alone = bm.reach_probability(case.simulator, **keywords)
    assert bm.reach_probability(case.simulator, **keywords, workers=2, checkpoint=file).estimate == alone.estimate
    assert bm.reach_probability(case.simulator, **keywords, checkpoint=file).estimate == alone.estimate
    with pytest.raises(bm.InvalidInputError, match="another"):
        bm.reach_probability(walk, checkpoint=file)


def test_the_time_limit_stops_an_endless_path():
    def endless(rng):
        while True:
            time.sleep(0.001)
            yield 1 + rng.random()

    result = bm.reach_probability(endless, time_limit=0.3)
    assert result.status != "converged" and result.interval == (0, 1)

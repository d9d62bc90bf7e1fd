"""A run that can miss a way to fail is held against a robust method, unless the state graph vouches for it."""

import math
from dataclasses import replace

import pytest
from support import EXAMPLES, FALSE_ALARM, exact_probability

import bluemoon as bm
from bluemoon.methods.cross_entropy.method import CrossEntropy
from bluemoon.methods.twisted.method import Twisted
from bluemoon.protocols import StoppedError
from bluemoon.run.driver import drive
from bluemoon.stats.tally import Floor

EXACT = 5.602364e-6


def check(**options):
    model, property = EXAMPLES / "tandem.prism", "P=? [ q2>0 U q2=CAP ]"
    options = {"state_graph": "off", "seed": 1, "time_limit": 100} | options
    return bm.check(model, property, constants={"CAP": 8}, **options)


@pytest.fixture
def lossy(monkeypatch, request):
    """Cross-entropy loses a way to fail, by default two thirds of the answer, and nothing in its samples shows it."""
    kept = getattr(request, "param", 1 / 3)
    tune = CrossEntropy.tune

    class Lossy:
        def __init__(self, sampler):
            self.sampler, self.batch_size = sampler, sampler.batch_size

        def draw(self, count, job):
            samples = self.sampler.draw(count, job)
            return replace(samples, values=samples.values * kept)

    def tuned(self, budget):
        estimator = tune(self, budget)
        return replace(estimator, sampler=Lossy(estimator.sampler))

    monkeypatch.setattr(CrossEntropy, "tune", tuned)


@pytest.fixture
def stopped_midway(monkeypatch):
    """The time runs out when the run's samples look healthy, but are still too few."""

    def stopped(run, batches, limit):
        stop = drive(run, batches, limit if run.is_pilot else replace(limit, effective_hits=300))
        if run.is_pilot:
            return stop
        raise StoppedError

    monkeypatch.setattr("bluemoon.run.strategy.drive", stopped)


def test_a_right_estimate_is_confirmed():
    result = check(method="cross-entropy", confidence=1 - FALSE_ALARM, rel_error=0.25)
    assert (result.status, result.method, result.warnings) == ("converged", "cross-entropy", [])


def test_a_low_estimate_says_that_it_cannot_be_trusted(lossy):
    result = check(method="cross-entropy")
    assert (result.status, result.method) == ("out-of-time", "cross-entropy")
    assert "cannot be trusted" in result.warnings[0] and result.interval[0] < EXACT < result.interval[1]


@pytest.mark.parametrize("lossy", [0.84], indirect=True)
def test_a_loss_that_the_check_cannot_prove_is_inside_the_interval(lossy, monkeypatch):
    """The run's own interval is 0.72 to 0.98 of the truth. Up to the check's end, near 1.18, it is still within 30%."""
    for module in ("run.cross_check", "methods.twisted.method"):
        monkeypatch.setattr(f"bluemoon.{module}.Floor", lambda _, source: Floor(math.log(0.7 * EXACT), source))
    result = check(method="cross-entropy", confidence=1 - FALSE_ALARM, rel_error=0.3)
    assert (result.status, result.warnings) == ("converged", [])
    assert result.interval[0] < EXACT < result.interval[1]


def test_auto_goes_on_with_another_method(lossy, monkeypatch):
    monkeypatch.setattr(Twisted, "first_round", lambda self: 1)
    monkeypatch.setattr("bluemoon.methods.splitting.fixed_effort.FixedEffort.auto_round", 2)
    result = check(confidence=1 - FALSE_ALARM, rel_error=0.25)
    assert result.status == "converged" and result.interval[0] < EXACT < result.interval[1]


def test_a_solved_graph_takes_the_place_of_the_check(monkeypatch):
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: pytest.fail("it need not be asked"))
    property = 'P=? [ X (!"init" U<=1000 "failure") ]'
    result = bm.check(EXAMPLES / "repair.prism", property, method="cross-entropy", seed=1, time_limit=100)
    assert (result.status, result.warnings) == ("converged", [])


def test_an_estimate_that_nothing_confirms_has_not_converged(lossy, monkeypatch):
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: None)
    result = check(method="cross-entropy")
    assert result.status == "out-of-time" and "no second method" in result.warnings[0]
    assert result.interval[0] < EXACT < result.interval[1]


def test_the_drift_of_one_count_may_stand_unconfirmed(monkeypatch, write):
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: None)
    text = "ctmc module Q q : [0..30] init 1; [] q<30 -> 1 : (q'=q+1); [] q>0 -> 2 : (q'=q-1); endmodule"
    options = {"method": "cross-entropy", "state_graph": "off", "confidence": 1 - FALSE_ALARM, "seed": 1}
    result = bm.check(write(text), "P=? [ q>0 U q=30 ]", **options)
    assert result.status == "converged" and "No second method" in result.warnings[0]
    assert result.interval[0] < 1 / (2**30 - 1) < result.interval[1]


def test_a_check_that_finds_nothing_at_first_gets_another_try(monkeypatch):
    tune = Twisted.tune
    tries = iter([False])
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: tune(self, budget) if next(tries, True) else None)
    result = check(method="cross-entropy", confidence=1 - FALSE_ALARM, rel_error=0.25)
    assert (result.status, result.warnings) == ("converged", [])


def test_a_graph_that_gives_no_floor_does_not_excuse_the_check(lossy, monkeypatch):
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: None)
    model, window = EXAMPLES / "tandem.prism", "P=? [ F^{time[1,2], steps<=1000} q2=CAP ]"
    result = bm.check(model, window, constants={"CAP": 5}, method="cross-entropy", seed=1, time_limit=100)
    assert result.status == "out-of-time"


def test_splitting_confirms_where_no_network_can_follow_the_formula(monkeypatch):
    monkeypatch.setattr(Twisted, "tune", lambda self, budget: None)
    monkeypatch.setattr("bluemoon.problems.model.problem.ProbabilityProblem.suits_twisting", lambda self: False)
    result = check(method="cross-entropy", confidence=1 - FALSE_ALARM, rel_error=0.25)
    assert (result.status, result.warnings) == ("converged", [])


def test_a_run_that_is_stopped_before_its_check_is_done_has_not_converged(lossy, monkeypatch):
    def stopped(self, budget):
        self.job.token.cancel()
        self.job.token.check()

    monkeypatch.setattr(Twisted, "tune", stopped)
    result = check(method="cross-entropy")
    assert result.status == "out-of-time" and result.interval[0] < EXACT < result.interval[1]


def test_a_run_that_is_stopped_before_it_converges_is_not_trusted(lossy, stopped_midway):
    result = check(method="cross-entropy", rel_error=0.05)
    assert result.status == "out-of-time" and "no second method" in result.warnings[0]
    assert result.interval[0] < EXACT < result.interval[1]


@pytest.mark.parametrize(("graph", "source"), [("off", "a short run of twisted"), ("auto", "the state graph")])
def test_a_run_with_far_to_go_borrows_its_upper_end(lossy, stopped_midway, graph, source):
    """With an importance function of the user's, tuning does not search the graph, and so gets no floor from it."""
    options = {"method": "cross-entropy", "importance": "q1+2*q2", "state_graph": graph}
    result = check(**options, confidence=1 - FALSE_ALARM, rel_error=0.001)
    assert result.status == "out-of-time" and f"upper end comes from {source}" in result.warnings[0]
    assert EXACT / 4 < result.interval[0] < EXACT < result.interval[1] * (1 + 1e-6) < 2 * EXACT


def test_splitting_that_misses_a_hidden_way_does_not_converge(write):
    """A count rises by itself, but over half of the answer needs a guard to wear through first."""
    text = "ctmc module G g : [0..4]; [] g<4 -> 0.025 : (g'=g+1); endmodule\n"
    text += "module K k : [0..11]; [] k<11 -> (g=4 ? 100 : 1) : (k'=k+1); endmodule"
    property = "P=? [ F<=1 k=11 ]"
    result = bm.check(write(text), property, method="restart", importance="k", state_graph="off", seed=1)
    assert result.status == "out-of-time" and "a run of twisted" in result.warnings[0].lower()
    assert result.interval[0] < exact_probability(text, property) < result.interval[1]

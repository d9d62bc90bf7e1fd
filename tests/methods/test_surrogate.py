import json

import numpy as np
import pytest
from limit_states import COSTLY, HARD, PLANE, columns, many, union
from scipy.stats import norm
from support import FALSE_ALARM, assert_mean, assert_right, job, with_slow

import bluemoon as bm
from bluemoon.methods.surrogate import learner
from bluemoon.methods.surrogate.method import SurrogateSampler
from bluemoon.methods.surrogate.planes import Planes
from bluemoon.protocols import Samples
from bluemoon.stats.gaussians import Gaussian, Gaussians

SURE = {"confidence": 1 - FALSE_ALARM, "rel_error": 0.25, "seed": 1, "max_calls": 600}
PROBLEMS = {
    **COSTLY,
    "a discrete input": HARD["count-and-noise"],
    "no number far out": HARD["root-of-strength"],
    "named margins": (
        lambda a, b: {"first": 1e6 * (3.7 - a), "second": 1 + b / 4},
        PLANE,
        union(norm.sf(3.7), norm.sf(4)),
    ),
    "kinks that only planes fit": (
        lambda **x: 4 - abs(columns(x).sum(axis=1)) / 8**0.5,
        many(8, norm()),
        2 * norm.sf(4),
    ),
    "the slope leads away": (lambda a, b: np.where(b < -4.5, -1, 6 - a), PLANE, union(norm.sf(4.5), norm.sf(6))),
}


@pytest.mark.parametrize("name", with_slow(PROBLEMS, ["rp8", "rp22", "rp53", "rp111"]))
def test_known_probabilities_from_few_calls(name):
    limit_state, inputs, exact = PROBLEMS[name]
    result = bm.failure_probability(limit_state, inputs, **SURE)
    assert (result.status, result.method) == ("converged", "surrogate") and result.calls <= 600
    assert result.interval[0] <= exact <= result.interval[1]


def test_regions_that_the_first_calls_miss_are_found_by_scouts(monkeypatch):
    """All first calls lie where the product is negative, so the process is sure that its other two corners are safe."""
    first = np.array([[1, -2], [-2, 1], [3, -3], [-3, 3], [4, -2], [-4, 2], [2, -4], [-2, 4]]) / 2.5
    monkeypatch.setattr(learner, "latin_normal", lambda count, size, rng: first[:count])
    monkeypatch.setattr("bluemoon.problems.function.problem._SURROGATE_PLAIN_DRAWS", 1)
    limit_state, inputs, exact = COSTLY["rp111"]
    result = bm.failure_probability(limit_state, inputs, **SURE)
    assert_right(result, exact)


def test_a_wrong_surrogate_leaves_the_estimate_unbiased(monkeypatch):
    """It puts the boundary in the wrong place, and knows nothing of the second region."""
    monkeypatch.setattr("bluemoon.methods.surrogate.method._CANDIDATES", 5)

    def score(points, log_weights, job):
        at = np.flatnonzero(abs(points[:, 0]) > 1.5)
        return Samples(len(points), at, np.exp(log_weights[at]), np.zeros(len(at)))

    proposal = Gaussians(
        [Gaussian.beyond(np.array([1.0, 0.0])), Gaussian.beyond(np.array([-0.5, 0.0]))], np.ones(2) / 2, 2.0
    )
    sampler = SurrogateSampler(proposal, Planes(np.array([[1.2, 0.5]])).log_chances, np.log(0.3), score)
    samples = sampler.draw(60_000, job())
    assert_mean(samples.values, samples, 2 * norm.sf(1.5))


def test_a_thin_layer_that_the_process_cannot_follow_is_not_passed_over():
    def margins(a, b):
        return {"resonance": abs(a - 3.5) - 0.002, "overload": 5 - b}

    result = bm.failure_probability(margins, PLANE, **SURE | {"max_calls": 200})
    assert result.interval[0] <= union(norm.sf(3.498) - norm.sf(3.502), norm.sf(5)) <= result.interval[1]


def test_an_impossible_event_is_given_up():
    result = bm.failure_probability(lambda x: 1 + x * x, {"x": norm()}, method="surrogate", seed=1)
    assert result.status == "not-observed" and result.calls < 200


def counting(counts):
    def margins(a, b):
        counts.append(len(a))
        return {"first": 3.5 - a - 0.05 * b * b, "second": 4 + a}

    return margins


def ask(counts, **options):
    counts.clear()
    return bm.failure_probability(counting(counts), PLANE, vectorized=True, seed=1, **{"max_calls": 600} | options)


def test_calls_come_in_batches_and_a_checkpoint_serves_them_to_any_workers(tmp_path, monkeypatch):
    counts, file = [], tmp_path / "run.json"
    unbroken = ask(counts)
    assert sum(counts) == unbroken.calls and sum(counts) >= 4 * len(counts)
    stopped = ask(counts, checkpoint=file, max_calls=40)
    resumed = ask(counts, checkpoint=file, workers=2)
    assert stopped.status != "converged" and resumed.interval == unbroken.interval
    assert sum(counts) < unbroken.calls - 15
    assert ask(counts, checkpoint=file, workers=3).interval == unbroken.interval and sum(counts) < 10
    # A run that asks for other points, as one on another CPU may, still learns from all that is kept.
    kept = len(json.loads(file.read_text())["answers"])
    monkeypatch.setattr(learner, "_FIRST_SPREAD", 2.4)
    assert ask(counts, checkpoint=file).diagnostics["learning_calls"] > kept


def test_bounds_share_one_set_of_calls():
    family = {"inputs": lambda t: {"x": norm(t), "scale": 1.0}, "parameters": {"t": (-1, 0.5)}}
    bounds = bm.failure_bounds(lambda x, scale: 4 - scale * abs(x), **family, **SURE | {"rel_error": 0.5})
    assert bounds.calls <= 600 and bounds.upper.at == {"t": -1} and abs(bounds.lower.at["t"]) < 0.1
    for side, exact in ((bounds.lower, 2 * norm.sf(4)), (bounds.upper, norm.sf(3) + norm.sf(5))):
        assert (side.status, side.method) == ("converged", "surrogate")
        assert side.interval[0] <= exact <= side.interval[1]


def test_what_bounds_cannot_do_is_refused():
    family = {"inputs": lambda t: {"x": norm(), "c": t}, "parameters": {"t": (3, 4)}}
    with pytest.raises(bm.UnsupportedError, match="as 'c' does"):
        bm.failure_bounds(lambda x, c: c - x, **family)
    with pytest.raises(bm.InvalidInputError, match="needs a limit state"):
        bm.expectation_bounds(lambda x, c: x, **family, method="surrogate")

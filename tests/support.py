"""What most tests need: paths, tolerances, loading a model, and exact answers from the interpreter's chain."""

import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import NormalDist

import numpy as np
import pytest
from known import EXAMPLES as EXAMPLES
from known import EXTERNAL, NO_EXTERNAL
from scipy.linalg import expm

import bluemoon as bm
from bluemoon.engine import kernels
from bluemoon.engine.lowering.question import Question
from bluemoon.engine.native.program import STEPS
from bluemoon.model.arrays import ArrayEvaluator
from bluemoon.model.evaluation import Evaluator
from bluemoon.model.interpreter import Interpreter
from bluemoon.problems.model.guide import guide_for
from bluemoon.protocols import Job
from bluemoon.readers.study import Study

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"

needs_external = pytest.mark.skipif(not EXTERNAL.is_dir(), reason=NO_EXTERNAL)

# Every statistical assertion fails a correct program with at most about this probability.
FALSE_ALARM = 1e-6
Z = -NormalDist().inv_cdf(FALSE_ALARM / 2)


def with_slow(cases, slow):
    """The cases for `parametrize`, with some of them marked as slow. A tuple holds one value for each argument."""
    cases = list(cases)
    assert all(each in cases for each in slow), slow
    return [
        pytest.param(*(each if isinstance(each, tuple) else [each]), marks=pytest.mark.slow) if each in slow else each
        for each in cases
    ]


@contextmanager
def kernel_kind(kind):
    """Overrules the choice by cost. A kernel that is cut up treats a tiny model as it otherwise would a large one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kernels, "may_be_sparse", lambda question: kind != "dense")
        patch.setattr(kernels, "is_cheaper", lambda program: True)
        limits = {
            "chains.FEWEST_TERMS": 3,
            "groups.FEWEST_SHARING": 2,
            "pieces._MOST_WHOLE": 1,
            "forms._MOST_INLINE": 4,
            "forms._MANY_USES": 3,
            "stepping._MOST_IN_KERNEL": 1,
        }
        for name, value in limits.items() if kind == "sparse-cut-up" else ():
            patch.setattr(f"bluemoon.engine.sparse.{name}", value)
        yield


def job(seed=1):
    return Job(np.random.default_rng(seed))


def load(text, suffix=".prism", **constants):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, f"model{suffix}")
        file.write_text(text, encoding="utf-8")
        study = Study(file)
    return study, study.instantiate(constants)


def question(text, property, **constants):
    study, instance = load(text, **constants)
    return Question.of(instance.model, instance.property(study.select([property])[0]))


def assert_right(result, exact):
    assert result.status == "converged" and result.interval[0] <= exact <= result.interval[1], (exact, result)


def assert_holds(model, property, exact, rel_error=0.1, digits=10, **options):
    """The interval at the tests' own confidence is narrow and holds the exact value, known to so many digits."""
    result = bm.check(
        model, property, confidence=1 - FALSE_ALARM, rel_error=rel_error, seed=1, time_limit=100, **options
    )
    low, high = result.interval
    assert result.status == "converged", result
    assert low * (1 - 10.0 ** (1 - digits)) <= exact <= high * (1 + 10.0 ** (1 - digits)), (exact, result)
    assert high - low <= 2 * rel_error * result.estimate
    return result


def initial_state(model):
    return {variable: value.payload for variable, value in model.initial.items()}


def score_at(asked, guide=None, **values):
    guide = guide or guide_for(asked, lambda: None, job())
    values["(begun)"] = True  # the first delays have been drawn
    state = initial_state(asked.model) | dict.fromkeys(asked.specification.accumulators.values(), 0.0)
    state[STEPS] = 0
    columns = {each: np.array([values.get(each.name, value)]) for each, value in state.items()}
    return float(ArrayEvaluator(columns, 1)(guide.score)[0])


def chain(model):
    """The reachable states, and the matrix of rates or, in discrete time, of probabilities."""
    states = [initial_state(model)]
    numbers, entries = {tuple(states[0].values()): 0}, []
    for source, state in enumerate(states):
        for transition in Interpreter(model, state).transitions():
            target = numbers.setdefault(tuple(transition.successor.values()), len(states))
            if target == len(states):
                states.append(transition.successor)
            entries.append((source, target, transition.weight))
    matrix = np.zeros((len(states), len(states)))
    for source, target, weight in entries:
        matrix[source, target] += weight
    return states, jumps(matrix) if model.kind.counts_steps else matrix


def jumps(matrix):
    matrix = matrix + np.diag(matrix.sum(axis=1) == 0)
    return matrix / matrix.sum(axis=1, keepdims=True)


def exact_probability(text, property, **constants):
    asked = question(text, property, **constants)
    reach, (states, matrix) = asked.reach, chain(asked.model)
    goal, stay = (np.array([Evaluator(state)(expr) for state in states]) for expr in (reach.goal, reach.stay))
    lower, upper, unit = next(((b.lower, b.upper, b.unit) for b in reach.bounds), (0, np.inf, "steps"))

    def evolve(moving, length):
        if unit == "time":
            return expm((matrix - np.diag(matrix.sum(axis=1))) * moving[:, None] * length)
        return np.linalg.matrix_power(np.where(moving[:, None], jumps(matrix), np.eye(len(states))), int(length))

    if np.isinf(upper):
        moving = np.where((stay & ~goal)[:, None], jumps(matrix), np.eye(len(states)))
        for _ in range(40):
            moving = jumps(moving @ moving)
        values = moving @ goal
    else:
        values = evolve(stay & ~goal, upper - lower) @ goal if upper >= lower else 0 * goal
    if lower and unit == "time":
        values = evolve(stay, lower) @ (values * stay)
    elif lower:
        values = np.linalg.matrix_power(jumps(matrix) * stay[:, None], int(lower)) @ values
    value = (np.linalg.matrix_power(jumps(matrix), reach.skip) @ values)[0]
    return 1 - value if reach.negated else value


def assert_mean(values, samples, exact):
    values = np.concatenate([values * np.exp(samples.log_unit), np.zeros(samples.count - len(values))])
    assert abs(values.mean() - exact) <= Z * values.std() / np.sqrt(samples.count)
    assert Z * values.std() / np.sqrt(samples.count) < 0.06 * exact

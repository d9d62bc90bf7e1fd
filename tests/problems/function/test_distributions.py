import math

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont, distdiscrete
from support import FALSE_ALARM, assert_right, with_slow

import bluemoon as bm
from bluemoon.problems.function.marginals import marginal_of

SURE = {"confidence": 1 - FALSE_ALARM, "rel_error": 0.2, "seed": 1}
DISTANCES = np.array([2.5, 4, 6, 8, 9.26, 12])
# SciPy takes minutes for the density of the first two, and that of the third repeats without end.
WITHOUT_A_REFERENCE = ("levy_stable", "studentized_range", "vonmises")
UNDECLARED_ENDS = {("pearson3", 1): 1.0}
FAMILIES = {name: shapes for name, shapes in distcont + distdiscrete if isinstance(name, str)}
SLOW = [
    "argus", "exponnorm", "foldcauchy", "foldnorm", "gausshyper", "genhyperbolic", "geninvgauss", "irwinhall", "ksone",
    "kstwo", "norminvgauss", "recipinvgauss", "rel_breitwigner", "skewnorm",
]  # fmt: skip


def log_tail_between(distribution, value, side):
    """Bounds on the logarithm of the chance beyond a value, from the density alone."""
    if hasattr(distribution.dist, "pmf"):
        masses = distribution.logpmf(value + side * np.arange(int(min(600 + 40 * abs(value), 1e5))))
        is_whole = masses[-1] < masses[0] - 12
        return special.logsumexp(masses[1:]), special.logsumexp(masses) if is_whole else 0
    end, steps = distribution.support()[side > 0], np.append(0, np.geomspace(1e-6, 200, 600))
    end = UNDECLARED_ENDS.get((distribution.dist.name, side), end)
    if abs(end - value) <= 1e-7 * abs(end) < math.inf:
        return -math.inf, 0  # doubles cannot come nearer to the end
    if math.isinf(end):
        unit = abs(value - distribution.median()) / 100
        places, log_slopes = value + side * unit * np.expm1(steps), np.log(unit) + steps
    else:
        places, log_slopes = end - (end - value) * np.exp(-steps), np.log(abs(end - value)) - steps
    logs = np.nan_to_num(distribution.logpdf(places) + log_slopes, nan=-np.inf, posinf=-np.inf)
    found = np.log(integrate.simpson(np.exp(logs - logs[0]), x=steps)) + logs[0]
    return found, found


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", with_slow([name for name in FAMILIES if name not in WITHOUT_A_REFERENCE], SLOW))
def test_far_quantiles(name):
    distribution = getattr(stats, name)(*FAMILIES[name])
    marginal = marginal_of(name, distribution)
    for side in (1, -1):
        for distance, value in zip(DISTANCES, marginal.from_normal(side * DISTANCES), strict=True):
            low, high = log_tail_between(distribution, value, side)
            assert low - 0.01 <= special.log_ndtr(-distance) <= high + 0.01, (side, distance, value)
    assert marginal.lost == 0


class Sometimes(stats.rv_continuous):
    """Exponential with some chance, and otherwise zero. SciPy must search for its quantiles."""

    def _cdf(self, x, chance):
        return 1 - chance * np.exp(-x)

    def _pdf(self, x, chance):
        return chance * np.exp(-x)


class Inverted(Sometimes):
    def _ppf(self, q, chance):
        return np.maximum(np.log(chance) - np.log1p(-q), 0)


class Capped(stats.rv_continuous):
    """Exponential, but never more than 9."""

    def _cdf(self, x):
        return np.where(x < 9, -np.expm1(-x), 1.0)

    def _pdf(self, x):
        return np.exp(-x) * (x < 9)


@pytest.mark.parametrize("is_quick", [False, True])
@pytest.mark.parametrize("chance", [0.9, 0.1, 1e-5])
def test_a_load_that_is_often_absent(chance, is_quick):
    marginal, normal = marginal_of("load", Sometimes(a=0)(chance)), np.array([-12, -4, -1, 0.5, 2, 3.5, 4.4, 6, 12])
    exact = np.maximum(math.log(chance) - special.log_ndtr(-normal), 0)
    assert marginal.from_normal(normal, is_quick) == pytest.approx(exact, abs=1e-3)
    assert marginal.lost == 0 and marginal.has_atoms


@pytest.mark.parametrize("end", [9, np.inf])
def test_a_flow_that_is_capped(end):
    result = bm.failure_probability(lambda a, b: 14 - a - b, {"a": Capped(a=0, b=end)(), "b": stats.norm()}, **SURE)
    below = integrate.quad(lambda a: math.exp(-a) * special.ndtr(a - 14), 0, 9, epsabs=0)[0]
    assert result.interval[0] <= below + math.exp(-9) * special.ndtr(-5) <= result.interval[1]
    assert result.status == "converged"


def test_bounds_cannot_move_an_atom():
    def inputs(chance):
        return {"load": Inverted(a=0)(chance)}

    with pytest.raises(bm.UnsupportedError, match="atom, as 'load'"):
        bm.failure_bounds(lambda load: 0.1 - load, inputs, {"chance": (0.4, 0.5)}, seed=1)
    assert not marginal_of("share", stats.beta(1, 0.1)).has_atoms


def test_slow_quantiles_are_interpolated():
    normal = np.linspace(-9, 9, 145) + 0.01
    folded = marginal_of("size", stats.abs(stats.Normal())).from_normal(normal, True)
    assert folded == pytest.approx(stats.halfnorm.isf(special.ndtr(-normal)), rel=1e-4, abs=1e-12)
    marginal, turn = marginal_of("angle", stats.vonmises(8)), stats.vonmises(8).pdf
    for distance, angle in zip(
        [1.03, 4.55, 5.55, 7], marginal.from_normal(np.array([1.03, 4.55, 5.55, 7]), True), strict=True
    ):
        assert integrate.quad(turn, angle, math.pi, epsabs=0)[0] == pytest.approx(special.ndtr(-distance), rel=1e-3)
    assert marginal.lost == 0


class OnlyALogTail(stats.rv_continuous):
    """Exponential, with neither an inverse nor a density that has digits far out."""

    def _cdf(self, x):
        return -np.expm1(-x)

    def _ppf(self, chance):
        return -np.log1p(-chance)

    def _logsf(self, x):
        return -x


class OnlyACdf(OnlyALogTail):
    def _logsf(self, x):
        return np.log(1 - self._cdf(x))


@pytest.mark.parametrize(
    ("distribution", "limit", "exact"),
    [
        (OnlyALogTail(a=0), 50, math.exp(-50)),
        (OnlyACdf(a=0), 10, math.exp(-10)),
        (stats.zipf(3), 1e9, 0.5e-18 / special.zeta(3)),
        (
            stats.Binomial(n=100, p=0.01) if hasattr(stats, "Binomial") else stats.binom(100, 0.01),
            24.5,
            stats.binom.sf(24, 100, 0.01),
        ),
        (stats.rv_histogram(([5, 3, 8e-18, 0], [0, 1, 2, 4, 5]), density=False), 3, 0.5e-18),
        (stats.rv_discrete(values=([1.5, 2.5, 7], [0.7, 0.3, 1e-19])), 5, 1e-19),
        (stats.rv_discrete(values=([1, 2, 7], [0.7, 0.299, 0.001]))(loc=10), 15, 1e-3),
    ],
)
def test_the_chance_of_a_tail(distribution, limit, exact):
    result = bm.failure_probability(lambda x: limit - x, {"x": distribution}, **SURE)
    assert_right(result, exact)


def test_a_tail_that_nothing_gives_is_refused_by_name():
    with pytest.raises(bm.UnsupportedError, match="distribution of 'wear'"):
        bm.failure_probability(lambda wear: 50 - wear, {"wear": OnlyACdf(a=0)}, seed=1)


@pytest.mark.parametrize("family", ["normal", "lognormal", "gumbel", "weibull", "gamma", "uniform"])
@pytest.mark.parametrize(("mean", "deviation"), [(355, 1.5), (0.02, 0.05)])
def test_from_moments(family, mean, deviation):
    distribution = bm.from_moments(family, mean, deviation)
    assert (distribution.mean(), distribution.std()) == pytest.approx((mean, deviation), rel=1e-6)


@pytest.mark.parametrize(
    ("given", "words"),
    [(("lognorm", 1, 1), "'lognormal'"), (("gamma", -1, 1), "above 0"), (("normal", 1, 0), "For a constant")],
)
def test_bad_moments_are_explained(given, words):
    with pytest.raises(bm.InvalidInputError, match=words):
        bm.from_moments(*given)

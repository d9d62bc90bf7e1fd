"""Sweeps whose points share their paths, and formulas of answers."""

import math

import pytest
from scipy import stats
from support import FALSE_ALARM, assert_right, exact_probability

import bluemoon as bm

BIRTHS = """ctmc const double up = 0.3;
module m n:[0..14]; [] n<14 -> up:(n'=n+1); [] n>0 -> n:(n'=n-1); endmodule
rewards "load" true : n; endrewards"""
STEPS = "dtmc module m n:[0..9]; [] n<9 -> 0.1:(n'=n+1) + 0.6:(n'=max(n-1,0)) + 0.3:true; endmodule"
SAMPLED = {"state_graph": "off", "confidence": 1 - FALSE_ALARM, "rel_error": 0.2, "seed": 1}


def assert_curve(results, name, exact):
    for each in results:
        assert each.status == "converged"
        assert each.interval[0] <= exact(each.constants[name]) <= each.interval[1], each
    assert sum("shared_with" in each.diagnostics for each in results) >= len(results) / 3


@pytest.mark.parametrize(
    "text, asked, values, method",
    [
        (BIRTHS, "P=? [ F<={} n>=7 ]", [1, 1.5, 2, 3, 5, 8], "twisted"),
        (BIRTHS, "P=? [ F<={} n>=7 ]", [3, 4, 5, 6, 7, 8], "cross-entropy"),
        (BIRTHS, "P=? [ F<={} n>=2 ]", [2, 3, 4, 5, 6, 7], "monte-carlo"),
        (BIRTHS, "P=? [ G<={} n<2 ]", [2, 3, 4, 5, 6, 7], "monte-carlo"),
        (BIRTHS, "P=? [ F<=4 n>={} ]", [3, 4, 5, 6, 7, 8], "twisted"),
        (STEPS, "P=? [ F<={} n>=6 ]", [10, 12, 14, 16, 18, 20], "twisted"),
    ],
)
def test_every_point_of_a_curve_is_right(text, asked, values, method):
    results = bm.check(text, asked.format("x"), constants={"x": values}, method=method, **SAMPLED)
    assert [each.constants["x"] for each in results] == values
    assert_curve(results, "x", lambda value: exact_probability(text, asked.format(value)))


def test_a_curve_of_a_model_that_ages():
    text = "sta\n" + "".join(
        f"module m{n} w{n}:[0..1]; x{n}:clock; l{n}:double init weibull(2, 100); [] w{n}=0 & x{n}>=l{n} -> (w{n}'=1);"
        "endmodule\n"
        for n in range(5)
    )
    results = bm.check(text, "P=? [ F<=t w0+w1+w2+w3+w4>=3 ]", constants={"t": "5:1:10"}, **SAMPLED)
    assert_curve(results, "t", lambda t: stats.binom.sf(2, 5, -math.expm1(-((t / 100) ** 2))))


def test_a_way_that_matters_only_early_is_not_lost():
    """Over the long mission, the sampler has no reason to break the seal."""
    text = BIRTHS + " module seal s:[0..1]; [] s=0 -> 1e-13:(s'=1); endmodule"
    asked = "P=? [ F<={} n>=7 | s=1 ]"
    for each in bm.check(text, asked.format("t"), constants={"t": "0.01:*4:11"}, **SAMPLED):
        assert each.interval[0] <= exact_probability(text, asked.format(each.constants["t"])) <= each.interval[1]


@pytest.mark.parametrize(
    "sweep, values",
    [("1:*10:1e3", [1, 10, 100, 1000]), ("8:*0.5:2", [8, 4, 2]), ("6,12,24", [6, 12, 24]), ("1:2,5", [1, 2, 5])],
)
def test_lists_and_factors(sweep, values):
    results = bm.check(BIRTHS, "P=? [ F<=t n>=2 ]", constants={"t": sweep})
    assert [each.constants["t"] for each in results] == pytest.approx(values)


@pytest.mark.parametrize("sweep", ["1:*1:5", "0:*2:5", "1:*2:-5", "1:*x:5", "1,,2"])
def test_a_bad_sweep_is_refused(sweep):
    with pytest.raises(bm.InvalidInputError):
        bm.check(BIRTHS, "P=? [ F<=t n>=2 ]", constants={"t": sweep})


def test_a_constant_that_nothing_uses_is_still_refused():
    with pytest.raises(bm.InvalidInputError, match="upp"):
        bm.check(BIRTHS, "P=? [ F<=1 n>=2 ]", constants={"upp": 2})


@pytest.mark.parametrize("options, guarantee", [({}, "exact"), (SAMPLED, None)])
def test_a_mean_over_time(options, guarantee):
    result = bm.check(BIRTHS, 'R{"load"}=? [ C<=T ] / T', constants={"T": 4}, **options)
    exact = 0.3 * (1 + math.expm1(-4) / 4)
    assert result.interval[0] * (1 - 1e-9) <= exact <= result.interval[1] * (1 + 1e-9)
    assert result.status == "converged" and (result.guarantee == "exact") == (guarantee == "exact")


def test_a_ratio_of_two_sampled_answers():
    result = bm.check(BIRTHS, "P=? [ F<=2 n>=6 ] / P=? [ F<=2 n>=5 ]", **SAMPLED)
    above, below = (exact_probability(BIRTHS, f"P=? [ F<=2 n>={n} ]") for n in (6, 5))
    assert_right(result, above / below)


def test_a_formula_without_a_value_is_refused():
    with pytest.raises(bm.InvalidInputError, match="no value"):
        bm.check(BIRTHS, "P=? [ F<=2 false ] / P=? [ F<=2 false ]")

"""Fitting the blend of tilts in each cell of a site."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from bluemoon.methods.tilted_splitting.cells import KEPT_JUMPS, LEAST_GAIN, SIGNIFICANT, thinned, unit_of
from bluemoon.methods.tilted_splitting.families import Family
from bluemoon.methods.tilted_splitting.laws import TRUE_LAW, Blend
from bluemoon.methods.tilted_splitting.paths import Draws
from bluemoon.methods.tilted_splitting.recording import selected
from bluemoon.protocols import Array, Job

_MOST_DRAWS = 6000  # from which a jump is fitted
_FARTHEST = 200.0  # of any t
_STRONG, _HALF_SHARE = 2.0, 0.15  # the mean surprise of a draw; how often on a path such a draw is tilted by half


def fitted_blends(
    family: Family, draws: Draws, weights: Array, groups: Sequence[Array], power: float, job: Job
) -> list[Blend]:
    blends = [_blend(family, selected(draws, each), weights[each], power, job) for each in groups]
    visits = np.array([weights[each].sum() for each in groups])
    jumps = [
        (count * share, t, number)
        for number, (blend, count) in enumerate(zip(blends, visits, strict=True))
        for t, share in blend
        if t and _surprise(family, t, selected(draws, groups[number][:1000])) > SIGNIFICANT
    ]
    if not jumps:
        return blends
    kept = float(KEPT_JUMPS * sum(each[0] for each in jumps) / visits.sum())
    jump = max(jumps)[1]
    has_one = {number for count, t, number in jumps if t * jump > 0 and count >= kept * visits[number]}
    return [
        blend if number in has_one else [*((t, share * (1 - kept)) for t, share in blend), (jump, kept)]
        for number, blend in enumerate(blends)
    ]


def _surprise(family: Family, t: float, draws: Draws) -> float:
    """Of an average draw under that tilt."""
    a, b = float(draws.a.mean()), float(draws.b.mean())
    return float(family.log_ratio(family.mean(np.array(t), a, b), t, a, b, np))


def _best(family: Family, statistics: Array, weights: Array) -> float:
    """It is shrunk to zero as far as chance explains it."""
    sums, unit = statistics @ weights, unit_of(weights)
    gain = float(family.gain(sums))
    return float(np.clip(family.best(sums, unit), -_FARTHEST, _FARTHEST)) * (gain > 1.5 * unit > 0)


def _blend(family: Family, draws: Draws, weights: Array, power: float, job: Job) -> Blend:
    """A strong tilt is joined by one of half its size, whose draws show it if the first has gone too far."""
    if not len(weights):
        return TRUE_LAW
    t, jump, share = _with_jump(family, draws.x, draws.a, draws.b, weights, job)
    blend = []
    for own, chance in (t * power, 1 - share * power**3), (jump * power**0.5, share * power**3):
        is_strong = _surprise(family, own, draws) > _STRONG
        half = is_strong * _HALF_SHARE / max(chance * float(weights.sum()), 1)
        blend += [(own, float(chance * (1 - half))), (own / 2, float(chance * half))]
    return [each for each in blend if each[1] > 0]


def _with_jump(family: Family, x: Array, a: Array, b: Array, weights: Array, job: Job) -> tuple[float, float, float]:
    """The usual t, another for a few draws, and the share of those."""
    statistics = np.array(family.statistics(x, a, b))
    plain = _best(family, statistics, weights)
    surprises = family.gain(statistics) - family.log_ratio(x, plain, a, b, np)
    is_far = surprises > SIGNIFICANT
    # Under the plain law, a draw's surprise is about a half, and fewer than one in a thousand are far.
    if weights @ surprises < 0.62 * weights.sum() and not (surprises > 2 * SIGNIFICANT).any():
        return plain, 0.0, 0.0
    rows, weights = thinned(weights, is_far, _MOST_DRAWS, job)
    x, a, b, statistics, surprises = x[rows], a[rows], b[rows], statistics[:, rows], surprises[rows]
    base = family.log_ratio(x, plain, a, b, np)
    is_above = family.log_ratio(x, plain + 1e-3, a, b, np) > base
    found, most = (plain, 0.0, 0.0), LEAST_GAIN
    for is_on_side in (is_above, ~is_above):
        if not is_on_side.any():
            continue
        is_out = is_on_side & (surprises >= np.average(surprises, weights=is_on_side * weights * surprises**2 + 1e-300))
        parts = is_out.astype(float)  # of each draw, that is put down to the jump
        for _ in range(12):  # expectation and maximisation
            share = float(np.clip(parts @ weights / weights.sum(), 1e-12, 0.9))
            t, jump = (_best(family, statistics, weights * each) for each in (1 - parts, parts))
            far = family.log_ratio(x, jump, a, b, np) + np.log(share)
            both = np.logaddexp(far, family.log_ratio(x, t, a, b, np) + np.log1p(-share))
            parts = np.exp(far - both)
        gain = weights @ (both - base)
        if gain > max(most, SIGNIFICANT * float(np.average(weights, weights=parts * weights + 1e-300))):
            found, most = (t, jump, share), gain
    return found

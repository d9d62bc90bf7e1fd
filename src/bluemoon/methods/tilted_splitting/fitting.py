"""The tilt under which weighted paths to the event are likeliest: the cross-entropy step (Rubinstein 1999)."""

from __future__ import annotations

import numpy as np

from bluemoon.methods.tilted_splitting.blend_fits import fitted_blends
from bluemoon.methods.tilted_splitting.cells import Tree, after_roulette, distinct_columns, grown_tree, thinned, unit_of
from bluemoon.methods.tilted_splitting.drift import DriftingCells, DriftingLaws, fitted_drift
from bluemoon.methods.tilted_splitting.families import NORMAL, UNIFORM, Family
from bluemoon.methods.tilted_splitting.histogram_fits import fitted_histograms
from bluemoon.methods.tilted_splitting.laws import TRUE_LAW, Blends, Histograms, Laws
from bluemoon.methods.tilted_splitting.paths import EXTRAS, TASTE, Cells, Draws, Forest, Site
from bluemoon.methods.tilted_splitting.recording import selected
from bluemoon.protocols import Array, Job

_MOST_FOR_A_TREE = 1_000_000  # draws times features
_MANY_DRAWS, _KEPT_LOOKS = 200_000, 8  # the second is for each effective look
_CELL_COST = 4e-8  # work units


def fitted_tilt(forest: Forest, flows: Array, power: float, job: Job) -> dict[Site, tuple[Cells, Laws]]:
    """The flows are by look, and all payoffs add up to one. A power below one softens q to q^power p^(1 - power)."""
    tilt: dict[Site, tuple[Cells, Laws]] = {}
    features = forest.looks.features
    if sum(len(each.x) for each in forest.draws.values()) > _MANY_DRAWS:
        # Dropping most of the light looks adds at most 1 / _KEPT_LOOKS to the variance of a fit.
        flows = after_roulette(flows, _KEPT_LOOKS * flows / max(unit_of(flows), 1e-300), job)
    for site, draws in forest.draws.items():
        job.token.check()
        family = site[1]
        if not (is_used := flows[draws.look] > 0).any():
            continue
        draws = draws if is_used.all() else selected(draws, np.flatnonzero(is_used))
        weights = flows[draws.look]
        drift = None
        if family is NORMAL and (found := fitted_drift(features, draws, weights)):
            drift, draws = found[0], draws._replace(x=draws.x - found[1])
        tree, groups = divided(family, features, draws, weights, job)
        if family is UNIFORM:
            histograms = fitted_histograms(draws.x, weights, groups, power, job)
            if any(len(each.masses) > 1 for each in histograms):
                tilt[site] = tree, Histograms(histograms)
            continue
        blends = fitted_blends(family, draws, weights, groups, power, job)
        if drift:
            drift.coefficients *= power
            tilt[site] = DriftingCells(tree, drift), DriftingLaws(Blends(family, blends))
        elif any(tuple(each) != TRUE_LAW for each in blends):
            tilt[site] = tree, Blends(family, blends)
    return tilt


def divided(family: Family, features: Array, draws: Draws, weights: Array, job: Job) -> tuple[Tree, list[Array]]:
    """With the draws in each cell."""
    preferred = [*(EXTRAS + each for each in range(features.shape[1]) if each != TASTE), *range(EXTRAS)]
    is_extreme = family.is_extreme(draws.x, draws.a, draws.b)
    rows, weights = thinned(weights, is_extreme, _MOST_FOR_A_TREE // min(len(preferred), 16), job)
    some = selected(draws, rows)
    table = np.column_stack([some.extras, features[some.look]])
    statistics = np.array([*family.statistics(some.x, some.a, some.b), is_extreme[rows]])
    columns = distinct_columns(table, preferred)
    tree, count = grown_tree(family, table, columns, statistics, weights)
    if tree.reads_extras:
        cells = tree.of(features, list(draws.extras.T[:, :, None]), draws.look)[:, 0]
    else:
        cells = tree.of(features, ())[draws.look, 0]
    job.work += _CELL_COST * (len(rows) * len(columns) * np.log2(2 * count) + 4 * len(cells))
    return tree, np.split(
        cells.astype(np.uint8).argsort(kind="stable"), np.bincount(cells, minlength=count).cumsum()[:-1]
    )

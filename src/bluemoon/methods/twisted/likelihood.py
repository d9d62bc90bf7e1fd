"""How likely the recorded first steps of a tree are under a network's factors."""

from __future__ import annotations

import numpy as np

from bluemoon.methods.twisted.tree import Tree
from bluemoon.protocols import Array, TwistedProcess

_TINY = np.float32(1e-37)


class StepLikelihood:
    """`taken` and `expected` say, by edge and factor, how often its step took that and how often the tilt expects it.

    `log_tilts` are the tilted over the true densities of the steps, without the defensive parts of the proposal.
    """

    def __init__(self, process: TwistedProcess, tree: Tree, edges: Array, log_factors: Array) -> None:
        branches, selections, parents = len(process.selections), process.selections, tree.parents[edges]
        log_factors, gains = log_factors.clip(-40, 40), tree.gains[parents]
        trusts, log_factors, self._width = (
            np.exp(log_factors[:, -2:]),
            log_factors[:, : branches + len(process.shapes)],
            log_factors.shape[1],
        )
        rises, falls = np.maximum(gains - 1, 0) * trusts[:, :1], np.maximum(1 - gains, 0) * trusts[:, 1:]
        gains = np.minimum(gains, 1) + rises + falls
        log_factors[:, : gains.shape[1]] += np.log(gains)
        self._by_trusts = rises / gains, falls / gains

        self.taken, self.expected = np.zeros(log_factors.shape, np.float32), np.exp(log_factors.clip(max=40))
        row, turn = np.nonzero(tree.first.taken[edges] >= 0)
        self.taken[row, tree.first.taken[edges[row], turn]] = 1
        rates, waits, members = (
            tree.rates[parents],
            tree.first.waits[edges],
            np.eye(selections.max(initial=0) + 1, dtype=np.float32)[selections],
        )
        rates[:, : tree.first.hazards.shape[1]] = tree.first.hazards[edges]
        tilted = rates * self.expected[:, :branches]
        totals, true, is_made = (each @ members for each in (tilted, rates, self.taken[:, :branches]))
        exposures, costs = is_made / (totals + _TINY), is_made * (np.log(totals + _TINY) - np.log(true + _TINY))
        timed = np.flatnonzero(waits > 0)
        exposures[timed, 0], costs[timed, 0] = waits[timed], (totals - true)[timed, 0] * waits[timed]
        self.expected[:, :branches] = tilted * (exposures[:, selections] if members.shape[1] > 1 else exposures)

        variates = tree.first.variates[edges]
        self.taken[:, branches:] = process.shapes * (variates > 0)
        self.expected[:, branches:] *= variates
        costs = costs.sum(axis=1) + (self.expected[:, branches:] - variates).sum(axis=1)
        self.log_tilts = (self.taken * log_factors).sum(axis=1) - costs

    def slopes(self, weights: Array) -> Array:
        """By edge and output: the derivative of minus the log-likelihood, times the edge's weight."""
        slopes, count = np.zeros((len(weights), self._width), np.float32), len(self.taken.T)
        slopes[:, :count] = ((self.expected - self.taken).clip(max=1e6) * weights.astype(np.float32)[:, None]).clip(
            -50, 50
        )
        for column, shares in zip((-2, -1), self._by_trusts, strict=True):
            slopes[:, column] = (slopes[:, : shares.shape[1]] * shares).sum(axis=1)  # einsum can misread empty rows
        return slopes

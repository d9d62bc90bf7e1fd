"""The steps by which a search grows a set of failures."""

from __future__ import annotations

import numpy as np

from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.protocols import Array


class Moves:
    """A *move* fails one cause, or all of a bundle, of which a single link may make no difference.

    A set is a row of moves that share no cause. Its hash is the sum of the `keys` of its moves, or of its causes.
    """

    def __init__(self, oracle: FlowOracle, rng: np.random.Generator) -> None:
        self.causes, bundles = len(oracle.chances), oracle.bundles
        self.cause_keys = rng.integers(1 << 63, size=self.causes, dtype=np.uint64)
        self.keys, self.logs = (
            np.concatenate([each, np.array([each[bundle].sum() for bundle in bundles], each.dtype)])
            for each in (self.cause_keys, np.log(oracle.chances))
        )
        self.usual_cost = float(-np.median(self.logs))
        width = max(map(len, bundles), default=1)
        self._bundles = np.array([np.resize(bundle, width) for bundle in bundles], np.intp).reshape(-1, width)

    def __len__(self) -> int:
        return len(self.keys)

    def profiles(self, sets: Array) -> Array:
        found = np.zeros((len(sets), len(self)), bool)
        found[np.arange(len(sets))[:, None], sets] = True
        rows, bundles = np.nonzero(found[:, self.causes :])
        found[rows[:, None], self._bundles[bundles]] = True
        return np.ascontiguousarray(found[:, : self.causes])

    def touching(self, profiles: Array) -> Array:
        """By profile and move: whether they share a cause."""
        return np.hstack([profiles, profiles[:, self._bundles].any(axis=2)])

    def routing_order(self, sets: Array) -> Array:
        """Sets that differ in one move cost a single failure each, so each joins the largest such group."""
        if not sets.size:
            return np.arange(len(sets))
        keys = self.keys[sets]
        _, groups, counts = np.unique(keys.sum(axis=1)[:, None] - keys, return_inverse=True, return_counts=True)
        groups = groups.reshape(sets.shape)
        return groups[np.arange(len(sets)), counts[groups].argmax(axis=1)].argsort(kind="stable")


def places_of(known: Array, wanted: Array) -> Array:
    """Where each hash is among the known, or -1."""
    if not len(known):
        return np.full(wanted.shape, -1)
    order = known.argsort()
    places = order[known[order].searchsorted(wanted).clip(max=len(known) - 1)]
    return np.where(known[places] == wanted, places, -1)

"""The sets of one size that a search for overloads has routed, and the choice of those that it grows."""

from __future__ import annotations

import numpy as np

from bluemoon.problems.network.judging import FAILED, FULL
from bluemoon.problems.network.moves import Moves, places_of
from bluemoon.protocols import Array

# Rules of thumb for a score, in which a strain of 1 starves the flow. The search is not sensitive to them.
_GAIN = 0.6  # for the strain that a set adds to its parts, or one good set with idle extras would fill the beam
_HOPE = 0.5  # for the way up to the network's fullest arc, where the flow is on a new way and may meet that arc next
_A_FAILURE = 0.15  # that a set could still take, being so much likelier
_CROWDING = 0.06  # taken off for each doubling of the better sets that have the same way
_FAR_SHARE = 3  # of the sets, for a flow whose cuts are more than one move away, since fewer lead there
_NEAR_BEST = 0.075 * FULL  # how far a strain may lie below the best of the smaller sets, and bid with an idle move
_LEADING = 4  # of each flow's sets, which get a lenient screen
_FILLING = 4  # pairs of a set and a flow, for each place in a beam that has too few bids
_SCREENED, _LENIENT = 1, 2  # how a set has been grown for a flow


class Layer:
    """Tables are by set and by `probes`, which are those flows to which a larger set could still matter.

    A flow's *way* is a byte that stands for its route and the fullest arc on that.
    """

    def __init__(self, moves: Moves, size: int, probes: Array) -> None:
        self._moves, self.probes = moves, probes
        self.sets, self.hashes = np.zeros((0, size), np.intp), np.zeros(0, np.uint64)
        self._strains, self._ways = np.zeros((2, 0, len(probes)), np.uint8)
        self._grown = np.zeros((0, len(probes)), np.uint8)
        self._fullest = np.zeros(0)  # the usage of the whole network's fullest arc
        self._bids = [(np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0, np.float32))]  # rows, columns, scores

    def add(self, sets: Array, hashes: Array, readings: Array, below: Layer | None) -> None:
        """A flow bids for a set that strains it more than any part of the set does on the same way."""
        first, self.sets = len(self.sets), np.concatenate([self.sets, sets])
        self.hashes = np.concatenate([self.hashes, hashes])
        if not len(self.probes):
            return
        ways, strains = np.hsplit(readings, 2)
        fullest, ways, strains = 2.0 * strains[:, 0] / FULL, ways[:, 1:], strains[:, 1:]
        on_any, on_same = np.zeros((2, *strains.shape), np.uint8)
        best = np.full(len(self.probes), np.inf)
        if below is not None and len(below.sets):
            columns = below.probes.searchsorted(self.probes)
            best = below._strains.max(axis=0, initial=0, where=below._strains < FAILED)[columns].astype(float)
            for places in places_of(below.hashes, hashes - self._moves.keys[sets.T]):
                own = below._strains[places][:, columns] * (places >= 0)[:, None]
                is_same = (below._ways[places][:, columns] == ways) | (own == FAILED)
                on_any, on_same = np.maximum(on_any, own), np.maximum(on_same, own * is_same)
        # The best sets bid with an idle move too, since some traffic comes their way only after two further failures.
        is_best = (strains == on_same) & (strains >= best - _NEAR_BEST) & (strains > 0)
        at = rows, columns = np.nonzero(((strains > on_same) | is_best) & (strains < FAILED))
        scores = strains[at] / FULL
        hopes = np.maximum(np.minimum(fullest[rows], 1) - scores, 0) * (on_same[at] == 0)
        scores += _GAIN * np.maximum(scores - on_any[at] / FULL, 0) + _HOPE * hopes
        scores += _A_FAILURE * self._moves.logs[sets].sum(axis=1)[rows] / self._moves.usual_cost
        self._bids.append(((first + rows).astype(np.int32), columns.astype(np.int32), scores.astype(np.float32)))
        self._strains, self._ways = np.concatenate([self._strains, strains]), np.concatenate([self._ways, ways])
        self._grown = np.concatenate([self._grown, np.zeros_like(strains)])
        self._fullest = np.concatenate([self._fullest, fullest])

    def chosen(self, width: int, boosts: Array, least_log_masses: Array) -> tuple[Array, Array, Array]:
        """Flows choose in turn until they have `width` sets. One with a boost then takes so many times its share.

        It gives the rows and probes that have not been chosen before, and which of them need a lenient screen. Those
        are each flow's best, and the sets that fill a beam with too few bids, which may lead to a cut all the same.
        """
        reach, least = self._moves.logs[self.sets].sum(axis=1) + self._moves.logs.max(), least_log_masses[self.probes]
        rows, columns, scores = map(np.concatenate, zip(*self._bids, strict=True))
        kept = reach[rows] >= least[columns]
        self._bids = [(rows := rows[kept], columns := columns[kept], scores := scores[kept])]
        crowds = _ranks(256 * columns + self._ways[rows, columns], scores)
        turns, first = _ranks(columns, scores - _CROWDING * np.log2(1 + crowds)), np.full(len(reach), np.inf)
        np.minimum.at(first, rows, turns)
        is_far = np.bincount(columns, reach[rows] - least[columns] >= self._moves.usual_cost, len(least)) > 0
        shares = boosts[self.probes] * np.where(is_far, _FAR_SHARE, 1)
        last = np.partition(first, width - 1)[width - 1] if len(first) >= width else np.inf
        kept, chosen = turns < (last + 1) * shares[columns], np.zeros_like(self._grown)
        chosen[rows[kept], columns[kept]] = np.where(turns[kept] < _LEADING, _LENIENT, _SCREENED)
        if last == np.inf:
            own = np.lexsort([-self._fullest, -reach, first])[: min(width, _FILLING * width // len(self.probes))]
            chosen[own] = _LENIENT * ((reach[own, None] >= least) & (self._strains[own] < FAILED))
        rows, columns = np.nonzero(chosen > self._grown)
        self._grown = np.maximum(self._grown, chosen)
        return rows, self.probes[columns], chosen[rows, columns] == _LENIENT


def _ranks(groups: Array, scores: Array) -> Array:
    """Within each group, by score and then as they came. Keys that all differ can be sorted the quick way."""
    losses = np.minimum(256 * (scores.max(initial=-np.inf) - scores), 0xFFFF).astype(np.int64)
    keys = np.sort((groups.astype(np.int64) << 44) + (losses << 28) + np.arange(len(groups)))
    counts, ranks = np.bincount(groups), np.empty(len(groups))
    ranks[keys & ((1 << 28) - 1)] = np.arange(len(groups)) - (counts.cumsum() - counts).repeat(counts)
    return ranks

"""The search for overloads of checkpoints whose entry `network` lacks `screened`. It tries every move on each set.

A checkpoint holds answers by a digest of the profiles, so only a run that asks for the very same ones can use them.
Nothing here may change what is routed.
"""

from __future__ import annotations

from dataclasses import field

import numpy as np

from bluemoon.data_classes import dataclass
from bluemoon.problems.events.cuts import Cuts
from bluemoon.problems.network.aims import Aims
from bluemoon.problems.network.judging import FAILED, FULL
from bluemoon.problems.network.moves import Moves, places_of
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.protocols import Array, Job
from bluemoon.run.fingerprints import digest

_FIRST_WIDTH = 128  # sets of each size that the first round extends. Each round doubles their number.
_LEAST_WORK = 1.0  # spent even if nothing turns up, since a quiet round proves little. It exhausts a small network.
_WORTH_A_FAILURE = 0.15 * FULL  # the strain that one more failure is taken to add
_WORTH_VARYING = 0.01  # a cut's share of some flow's risk
_AT_ONCE = 1 << 25  # profiles times causes


@dataclass
class _Layer:
    """The sets of so many moves that have been routed. A nomination is a row, a probe and a score."""

    moves: Array
    hashes: Array
    strains: Array
    log_masses: Array = field(default_factory=lambda: np.zeros(0))
    nominations: list[tuple[Array, Array, Array]] = field(default_factory=list)
    extended: set[int] = field(default_factory=set)


class UnscreenedSearch:
    """`probes` are the flows that guide it, and `watched` those whose cuts must stop growing."""

    def __init__(self, oracle: FlowOracle, cuts: Cuts, probes: Array, watched: Array, aims: Aims, job: Job) -> None:
        self._oracle, self._cuts, self._probes, self._watched, self._job = oracle, cuts, probes, watched, job
        self._aims, self._moves = aims, Moves(oracle, job.rng)
        self._keys, self._move_keys, self._move_logs = self._moves.cause_keys, self._moves.keys, self._moves.logs
        judge, name = oracle.router.judge_of(oracle.flows, oracle.flows[probes]), digest(oracle.flows, probes)
        self._question = oracle.question(judge, name, len(oracle.flows), len(probes), 1)
        self._layers: list[_Layer] = []
        self._varied = set((cuts.members @ self._keys).tolist())
        self._add(np.zeros((1, 0), np.intp))

    def run(self, effort: float) -> bool:
        """Gives whether it found anything of weight."""
        first, width, done = self._cuts.log_totals, int(_FIRST_WIDTH * effort * self._aims.effort), 0
        least_work = self._job.work + _LEAST_WORK
        while True:
            before, calls, depth = self._cuts.log_totals, self._oracle.calls, 0
            while depth < len(self._layers):
                self._extend(self._nominated(depth, width) if depth else np.zeros((1, 0), np.intp))
                self._vary_cuts(4 * width)
                depth += 1
            is_enough = self._job.work >= least_work or self._oracle.calls == calls
            if done and is_enough and not self._aims.has_grown(self._watched, before):
                return self._aims.has_grown(self._watched, first)
            width = done = done + width

    def _nominated(self, depth: int, width: int) -> Array:
        layer = self._layers[depth]
        rows, probes, scores = map(np.concatenate, zip(*layer.nominations, strict=True))
        is_open = ~np.isin(layer.hashes, np.fromiter(layer.extended, np.uint64))
        log_masses, least = layer.log_masses + self._move_logs.max(), self._aims.least_log_masses(self._probes)
        least = np.append(least.min(), least)
        kept = is_open[rows] & (log_masses[rows] >= least[probes])
        layer.nominations = [(rows := rows[kept], probes := probes[kept], scores := scores[kept])]
        # By probe, by score, and then as they came. Keys that all differ can be sorted the quick way.
        order = ((probes << 48) - (np.round(16 * scores).astype(np.int64) << 28) + np.arange(len(rows))).argsort()
        counts, best = np.bincount(probes, minlength=1), np.full(len(is_open), np.inf)
        ranks = np.arange(len(order), dtype=float) - (counts.cumsum() - counts).repeat(counts)
        ranks[: counts[0]] *= min(3 / max(int((counts[1:] > 0).sum()), 1), 1)
        np.minimum.at(best, rows[order], ranks - 1e-5 * scores[order])
        # Where few sets strain anything, the likeliest fill the beam.
        able = np.flatnonzero(is_open & (log_masses >= least.min()))
        return layer.moves[able[np.lexsort([-log_masses[able], best[able]])[:width]]]

    def _vary_cuts(self, most: int) -> None:
        while most > 0:
            shares = (
                self._cuts.share_table(self._watched).max(axis=1).toarray().ravel() if len(self._cuts.members) else []
            )
            hashes, parents = (self._cuts.members @ self._keys).tolist(), dict[int, list[Array]]()
            for cut in np.argsort(np.negative(shares), kind="stable").tolist():
                if shares[cut] >= _WORTH_VARYING and hashes[cut] not in self._varied and most > 0:
                    self._varied.add(hashes[cut])
                    members = np.flatnonzero(self._cuts.members[cut])
                    parents.setdefault(len(members), []).extend(np.delete(members, n) for n in range(len(members)))
                    most -= len(members)
            for each in filter(None, parents.values()):
                self._extend(np.array(each))
            if not parents:
                return

    def _layer(self, depth: int) -> _Layer:
        while len(self._layers) <= depth:
            moves, strains = np.zeros((0, len(self._layers)), np.intp), np.zeros((0, 1 + len(self._probes)), np.uint8)
            self._layers.append(_Layer(moves, np.zeros(0, np.uint64), strains, nominations=[(np.zeros(0, int),) * 3]))
        return self._layers[depth]

    def _extend(self, parents: Array) -> None:
        layer, size = self._layer(parents.shape[1]), _AT_ONCE // (len(self._moves) * self._moves.causes) + 1
        rows = {key: row for row, key in enumerate(self._move_keys[parents].sum(axis=1).tolist())}
        parents = parents[[row for key, row in rows.items() if key not in layer.extended]]
        layer.extended.update(rows)
        for first in range(0, len(parents), size):
            own = parents[first : first + size]
            is_likely = (
                self._move_logs[own].sum(axis=1)[:, None] + self._move_logs
                >= self._aims.least_log_masses(self._probes).min()
            )
            is_apart = ~self._moves.touching(self._moves.profiles(own))
            parent, move = np.nonzero(is_likely & is_apart)
            if len(parent):
                self._add(np.column_stack([own[parent], move]))

    def _add(self, moves: Array) -> None:
        """Routes the sets that are new, and notes which flows each of them strains more than any of its parts does."""
        layer, hashes = self._layer(moves.shape[1]), self._move_keys[moves].sum(axis=1)
        rows = np.sort(np.unique(hashes, return_index=True)[1])
        rows = rows[places_of(layer.hashes, hashes[rows]) < 0]
        moves, hashes, profiles = moves[rows], hashes[rows], self._moves.profiles(moves[rows])
        failed, strains = self._oracle.answered(self._question, profiles, self._job)
        self._cuts.add(profiles, failed)
        of_parts, log_masses = np.zeros_like(strains), self._move_logs[moves].sum(axis=1)
        if moves.shape[1]:
            below = self._layers[moves.shape[1] - 1]
            for places in places_of(below.hashes, hashes - self._move_keys[moves.T]):
                of_parts[places >= 0] = np.maximum(of_parts[places >= 0], below.strains[places[places >= 0]])
        row, probe = np.divmod(np.flatnonzero((strains > of_parts) & (strains < FAILED)), strains.shape[1])
        likelihood = _WORTH_A_FAILURE * log_masses[row] / -np.median(self._move_logs)
        scores = 2.0 * strains[row, probe] - of_parts[row, probe] + likelihood
        layer.nominations.append((len(layer.hashes) + row, probe, scores))
        layer.moves, layer.hashes = np.concatenate([layer.moves, moves]), np.concatenate([layer.hashes, hashes])
        layer.strains, layer.log_masses = (
            np.concatenate([layer.strains, strains]),
            np.append(layer.log_masses, log_masses),
        )

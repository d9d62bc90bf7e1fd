"""The search for failures that overload a network, guided by how near each flow is to being starved.

It is a beam search. Sets of failures grow by one move at a time. Flows choose the sets that are grown, and a screen
chooses the moves, so that a set costs a dozen routings rather than one for each link. Every cut that is found is varied
in each of its members, since cuts come in families.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from bluemoon.problems.events.cuts import Cuts, only, rows_of
from bluemoon.problems.network.aims import Aims
from bluemoon.problems.network.layers import Layer
from bluemoon.problems.network.moves import Moves, places_of
from bluemoon.problems.network.oracle import FlowOracle, Question
from bluemoon.problems.network.router import Router
from bluemoon.problems.network.screening import Screen
from bluemoon.protocols import Array, Job
from bluemoon.run.fingerprints import digest

# Rules of thumb, which benchmarks/networks.py checks against sums over all sets of failures.
_FIRST_WIDTH, _WIDTH_A_PROBE = 512, 4  # sets of each size that the first round grows
_LEAST_WORK = 0.5  # spent even if nothing turns up, since a quiet round proves little. It exhausts a small network.
_BOOST, _MOST_BOOST = 4, 64  # of a flow's share of the sets, after a round in which its cuts grew
_WORTH_VARYING = 0.01  # a cut's share of some flow's risk
_WORTH_KEEPING = 2.0  # how far the logarithm of a cut's mass may lie below those that are sought


class OverloadSearch:
    """`probes` are the flows that guide it, and `watched` those whose cuts must stop growing.

    It routes as if no flow asked for more than they do. They then fail just as they would, and an arc that a few larger
    flows fill does not seem to threaten them.
    """

    def __init__(self, oracle: FlowOracle, cuts: Cuts, probes: Array, watched: Array, aims: Aims, job: Job) -> None:
        self._oracle, self._cuts, self._probes, self._watched, self._job = oracle, cuts, probes, np.sort(watched), job
        self._aims, self._moves = aims, Moves(oracle, job.rng)
        self._router = Router(oracle.network, oracle.router.demands[oracle.flows[watched]].max())
        self._screen = Screen(oracle, self._router, self._moves, oracle.flows[probes], job)
        self._layers: list[tuple[Layer, Question]] = []
        self._varied = np.zeros(0, np.uint64)

    def run(self, effort: float) -> bool:
        """Gives whether it found anything of weight."""
        first, boosts = self._cuts.log_totals, np.ones(len(self._probes))
        width = int((_FIRST_WIDTH + _WIDTH_A_PROBE * len(self._probes)) * effort * self._aims.effort)
        least_work = self._job.work + _LEAST_WORK
        self._add(np.zeros((1, 0), np.intp))
        self._add(np.flatnonzero(self._moves.logs >= self._least().min())[:, None])
        self._round(width, boosts)
        width *= 2
        while True:
            before, calls = self._cuts.log_totals, self._oracle.calls
            self._round(width, boosts)
            is_growing = self._aims.are_growing(self._probes, before) & (boosts < _MOST_BOOST)
            boosts[is_growing] *= _BOOST
            is_early = self._job.work < least_work and self._oracle.calls > calls
            if is_early or self._aims.has_grown(self._watched, before):
                width *= 2
            elif not is_growing.any():
                return self._aims.has_grown(self._watched, first)

    def _least(self) -> Array:
        return self._aims.least_log_masses(self._probes)

    def _round(self, width: int, boosts: Array) -> None:
        size = 1
        while size < len(self._layers) and len((layer := self._layers[size][0]).probes):
            rows, probes, is_lenient = layer.chosen(width, boosts, self._least())
            self._add(self._screen.grown(layer.sets, rows, probes, self._least(), is_lenient))
            size += 1
        most = width
        while most > 0 and (count := self._vary_cuts(most)):
            most -= count

    def _vary_cuts(self, most: int) -> int:
        """Takes each member out of the weightiest new cuts, and grows them again for their flows. It counts them."""
        cuts, shares = self._cuts, self._cuts.share_table(self._probes)
        probes, members = rows_of(shares), sparse.csr_array(cuts.members)
        keys = (members @ self._moves.cause_keys)[shares.indices] + probes.astype(np.uint64)
        new = np.flatnonzero((shares.data >= _WORTH_VARYING) & ~np.isin(keys, self._varied))
        new = new[(-shares.data[new]).argsort(kind="stable")]
        numbers, firsts = np.unique(shares.indices[new], return_index=True)
        new = new[np.isin(shares.indices[new], numbers[firsts.argsort()[:most]])]
        self._varied, sizes = np.append(self._varied, keys[new]), np.diff(members.indptr)[shares.indices[new]]
        for size in np.unique(sizes[sizes > 1]).tolist():
            own = new[sizes == size]
            whole = members[shares.indices[own]].indices.reshape(-1, size).astype(np.intp)
            self._add(parts := np.concatenate([np.delete(whole, place, axis=1) for place in range(size)]))
            layer = self._layers[size - 1][0]
            rows = places_of(layer.hashes, self._moves.keys[parts].sum(axis=1))
            rows, asked = np.divmod(np.unique(rows * len(self._probes) + np.tile(probes[own], size)), len(self._probes))
            self._add(self._screen.grown(layer.sets, rows, asked, self._least(), np.zeros(len(rows), bool)))
        return min(len(numbers), most)

    def _layer(self, size: int) -> tuple[Layer, Question]:
        while len(self._layers) <= size:
            probes = self._layers[-1][0].probes if self._layers else np.arange(len(self._probes))
            probes = probes[(len(self._layers) + 1) * self._moves.logs.max() >= self._least()[probes]]
            watched, probed = self._oracle.flows[self._watched], self._oracle.flows[self._probes[probes]]
            judge, name = self._router.judge_of(watched, probed, True), digest("screened", watched, probed)
            question = self._oracle.question(judge, name, len(watched), len(probed), 2)
            self._layers.append((Layer(self._moves, len(self._layers), probes), question))
        return self._layers[size]

    def _add(self, sets: Array) -> None:
        """Routes those that are new."""
        if not len(sets):
            return
        (layer, question), hashes = self._layer(size := sets.shape[1]), self._moves.keys[sets].sum(axis=1)
        rows = np.sort(np.unique(hashes, return_index=True)[1])
        rows = rows[places_of(layer.hashes, hashes[rows]) < 0]
        rows = rows[self._moves.routing_order(sets[rows])]
        for first in range(0, len(rows), at_once := min(self._oracle.most_rows, 1 << 15)):
            own = rows[first : first + at_once]
            failed, readings = self._oracle.answered(question, profiles := self._moves.profiles(sets[own]), self._job)
            self._keep_cuts(profiles, self._moves.logs[sets[own]].sum(axis=1), failed)
            layer.add(sets[own], hashes[own], readings, self._layers[size - 1][0] if size else None)

    def _keep_cuts(self, profiles: Array, log_masses: Array, failed: sparse.csr_array) -> None:
        """New ones are routed again with the true demands, since they may be cuts of any other flow too."""
        least, shape = self._aims.least_log_masses(self._watched), (len(profiles), len(self._cuts.log_totals))
        failed = only(failed, log_masses[rows_of(failed)] >= least[failed.indices] - _WORTH_KEEPING)
        failed = sparse.csr_array((failed.data, self._watched[failed.indices], failed.indptr), shape)
        rows = np.flatnonzero(np.diff(failed.indptr))
        if len(rows := rows[np.diff(self._cuts.unexplained(profiles[rows], failed[rows]).indptr) > 0]):
            self._cuts.add(profiles[rows], self._oracle.sparse(profiles[rows], self._job))

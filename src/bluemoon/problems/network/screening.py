"""Which further failures could help to starve a flow, judged without routing them.

A failure moves only the traffic that passes through it, so no arc gains more than that. Traffic that took it in the
intact network too goes where it went then, unless that way is now broken. Only the rest may go anywhere.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from bluemoon.problems.events.oracle import stretches
from bluemoon.problems.network.moves import Moves
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.router import Router
from bluemoon.protocols import Array, Job
from bluemoon.run.workers import Threads

_MOST_SHIFTS = 1 << 23  # moves times arcs. In a larger network, all traffic that is moved may go anywhere.
_CELLS_AT_ONCE = 1 << 17  # cases times arcs: few enough that threads can share even a narrow beam
_MOST_STEPS = 20  # that are counted on to fill an arc
_AMPLE = 1e6  # room, as a multiple of all traffic
_ROUNDING = 1e-5  # of a capacity


class Screen:
    """Traffic is counted as a share of all that the router carries."""

    def __init__(self, oracle: FlowOracle, router: Router, moves: Moves, flows: Array, job: Job) -> None:
        self._oracle, self._router, self._moves, self._flows, self._job = oracle, router, moves, flows, job
        self._capacities = router.capacities / router.demands.sum()
        causes = [oracle.network.causes[each] for each in oracle.uncertain.tolist()]
        members = [*([cause] for cause in range(len(causes))), *oracle.bundles]
        pairs = np.array([(arc, move) for move, own in enumerate(members) for each in own for arc in causes[each].arcs])
        shape = len(self._capacities), len(moves)
        self._breaks = sparse.csr_array((np.ones(len(pairs), np.float32), pairs.reshape(-1, 2).T), shape)
        # For a cause that is down more often than not, a move is a repair, and may draw traffic from anywhere.
        self._repairs = moves.touching(np.array([[cause.probability > 0.5 for cause in causes]]))[0]
        self._intact, self._shifts = self._loads(np.zeros((1, 0), np.intp))[0], None
        if shape[0] * shape[1] <= _MOST_SHIFTS:
            singles = np.arange(len(moves))[:, None]
            loads = np.concatenate([self._loads(singles[rows]) for rows in stretches(*shape[::-1])])
            self._shifts = np.maximum(loads - self._intact, 0)  # by move and arc: what that move alone adds
            self._onto_arcs, self._onto_moves = self._shifts.T.copy(), (self._shifts @ self._breaks).T.copy()

    def _loads(self, sets: Array) -> Array:
        self._job.token.check()
        self._job.work += len(sets) * self._oracle.system.seconds_a_profile
        usages = self._router.usages(self._oracle.profiles(self._moves.profiles(sets)))
        return (usages * self._capacities).astype(np.float32)

    def grown(self, sets: Array, rows: Array, probes: Array, least_log_masses: Array, is_lenient: Array) -> Array:
        """The sets with one more move that are worth routing. A *case* is one of the sorted `rows`, for its probe.

        Where it `is_lenient`, a move that is not the last counts for all the traffic that it moves, wherever that goes.
        """
        size = _CELLS_AT_ONCE // len(self._capacities) + 1
        ends = np.unique([*rows.searchsorted(rows[::size]), len(rows)])

        def grown(part: slice) -> Array:
            own, places = np.unique(rows[part], return_inverse=True)
            self._job.token.check()
            return self._grown(sets[own], places, probes[part], least_log_masses[probes[part]], is_lenient[part])

        found = Threads(self._job.threads, self._job.token).map(grown, [slice(*at) for at in itertools.pairwise(ends)])
        self._oracle.calls += (routed := len(np.unique(rows)))
        self._job.work += routed * sets.shape[1] * self._oracle.system.seconds_a_profile
        return np.concatenate([np.zeros((0, sets.shape[1] + 1), np.intp), *found])

    def _grown(self, sets: Array, rows: Array, probes: Array, least_log_masses: Array, is_lenient: Array) -> Array:
        """Of the moves that are still to come, one must fill at least its share of the room on some arc."""
        moves, profiles = self._moves, self._moves.profiles(sets)
        usages, routes = self._router.routes(self._oracle.profiles(profiles), rows, self._flows[probes])
        loads = (usages * self._capacities).astype(np.float32)
        rooms = np.clip((1 - _ROUNDING - usages) * self._capacities, 1e-20, _AMPLE).astype(np.float32)
        moved = loads @ self._breaks
        spare = (moves.logs[sets].sum(axis=1)[rows] - least_log_masses)[:, None] + moves.logs
        steps = np.floor(np.clip(spare / moves.usual_cost + 1, 1, _MOST_STEPS)).astype(np.float32)
        is_on_route = routes.astype(np.float32) @ self._breaks > 0
        # A flow whose route is broken may go on to any arc.
        least_room = np.where(routes, rooms[rows], np.inf).min(axis=1)
        helps = moved[rows] * steps >= np.where(is_on_route, rooms.min(axis=1)[rows, None], least_room[:, None])
        if self._shifts is not None:
            stray = np.maximum(loads - self._intact, 0) @ self._breaks + self._onto_moves[sets].sum(axis=1)
            fills = self._fill_own(routes, rows, steps, stray, rooms)
            case, move = np.nonzero(helps & is_on_route & (steps == 1))
            fills[case, move] = self._fill_any(rows[case], move, stray, rooms)
            helps &= fills | (is_lenient[:, None] & (steps > 1))
        case, move = np.nonzero((helps | self._repairs | (is_on_route & (steps > 1))) & (spare >= 0))
        is_wanted = np.zeros(moved.shape, bool)
        is_wanted[rows[case], move] = True
        row, move = np.nonzero(is_wanted & ~moves.touching(profiles))
        return np.column_stack([sets[row], move])

    def _fill_own(self, routes: Array, rows: Array, steps: Array, stray: Array, rooms: Array) -> Array:
        """By case and move: whether it could fill its share of an arc on the route."""
        fills, (all_cases, all_arcs) = np.zeros(steps.shape, bool), np.nonzero(routes)
        for part in stretches(len(all_cases), len(self._moves)):
            cases, arcs = all_cases[part], all_arcs[part]
            gains = (self._onto_arcs[arcs] + stray[rows[cases]]) * steps[cases]
            hops, moves = np.divmod(np.flatnonzero(gains >= rooms[rows[cases], arcs, None]), len(self._moves))
            fills[cases[hops], moves] = True
        return fills

    def _fill_any(self, rows: Array, moves: Array, stray: Array, rooms: Array) -> Array:
        """For each pair of a row and a move: whether it could fill any arc."""
        assert self._shifts is not None
        pairs, places = np.unique(rows * len(self._moves) + moves, return_inverse=True)
        parts = (np.divmod(pairs[part], len(self._moves)) for part in stretches(len(pairs), rooms.shape[1]))
        fills = [(self._shifts[move] + stray[row, move, None] >= rooms[row]).any(axis=1) for row, move in parts]
        return np.concatenate(fills)[places]

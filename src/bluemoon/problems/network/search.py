"""The search for the cuts of all flows of a network together."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from bluemoon.problems.events.cut_search import TILTING_ROUNDS, CutSearch
from bluemoon.problems.events.enumeration import Shell
from bluemoon.problems.events.oracle import distinct, drawn_from
from bluemoon.problems.events.proposals import inflated
from bluemoon.problems.events.sparse_proposals import SparseProposals
from bluemoon.problems.network.aims import Aims
from bluemoon.problems.network.oracle import FlowOracle
from bluemoon.problems.network.overloads import OverloadSearch
from bluemoon.problems.network.pairs import add_separating_cuts
from bluemoon.problems.network.unscreened import UnscreenedSearch
from bluemoon.protocols import Array, Job, phase
from bluemoon.stats.estimate import Precision

_MOST_PROBES = 384  # in one search. Their strains then take about as long as the routing of a small network.
_LEAST_SEARCHING = 20.0  # work units, before the flows that are ready are sampled and the others wait
_SHORT_SHELL, _HOPELESS_REST = 0.2, 0.2  # a longer shell is not listed if it leaves more: it would settle nothing
_PLAIN_SAMPLES, _COMMON_HITS = 4096, 12  # a flow that fails so often is finished by 200,000 plain samples
_FEW_FAILURES = 0.02  # expected at any moment
_MOST_SHRUNK = 2000  # flows in the search among random profiles, which keeps a table of both
_ALIKE_IN_SIZE = 1.5  # the factor within which flows of one search agree on the traffic that they must contend with


def least_profiles(moves: int) -> int:
    """A guess at those that a search for overloads routes. Checkpoints depend on it."""
    return 512 * moves


class FlowSearch(CutSearch):
    """Sets that cut flows off are found by their paths, and sets that starve them by their strain."""

    _FAILURES_A_DRAW = 4

    def __init__(self, oracle: FlowOracle, job: Job, is_screened: bool = True) -> None:
        super().__init__(oracle, job)
        self._flows, self._is_screened = oracle, is_screened
        self._aims = Aims(self.cuts, [Precision(0.1, 0.95)] * len(oracle.flows))
        self._are_separated = self._is_sure = False  # whether disconnecting sets were sought, and all of weight found
        self._searches = np.zeros(len(oracle.flows), int)  # how often each flow has been handed on as ready
        self._waiting = np.zeros(len(oracle.flows), bool)  # whether it was put off the last time
        self._probed = np.zeros(len(oracle.flows), bool)  # whether overloads were sought since it was handed on
        self._seen = np.zeros(len(oracle.flows))  # the share of plain samples in which it failed, if that is large
        self._log_totals_before: Array | None = None  # the first search for overloads
        self._latest: SparseProposals | None = None
        self._can_starve = oracle.router.can_starve[oracle.flows]

    def aim_at(self, precisions: Sequence[Precision]) -> None:
        self._aims = Aims(self.cuts, precisions)

    def least_highs(self) -> Array:
        flows = np.arange(len(self.listed))
        return np.minimum(self._aims.unsought(flows) * self._can_starve, self.listed + self.rest)

    def searched_shares(self) -> Array:
        """Of each flow's cuts: those that only the search for overloads found, which is not sure to find all."""
        before, now = self._log_totals_before, self.cuts.log_totals
        return (
            np.zeros(len(now))
            if before is None
            else -np.expm1(before - np.where(np.isfinite(now), now, 0)) * np.isfinite(now)
        )

    def _profiles_of(self, shell: Shell) -> Array | None:
        """In the order that needs the least rerouting. A long shell waits for the cuts, in case time runs out."""
        work = len(shell.profiles) * self.oracle.system.seconds_a_profile
        if work > _SHORT_SHELL and shell.rest > _HOPELESS_REST:
            return None
        if work > 5 * _SHORT_SHELL:
            self._separate()
        return shell.profiles

    def bounds(self, event: int) -> tuple[float, float, float]:
        log_total = self.cuts.log_totals[event]
        if log_total == -math.inf and self._is_sure and not (self._can_starve[event] or self._seen[event]):
            return 0.0, 0.0, 0.0
        # Cuts say nothing of a flow that fails as things usually are: only a failure that relieves it matters.
        guess = self._seen[event] or (0.0 if self.usually[event] else -math.expm1(-math.exp(log_total)))
        return max(self.listed[event], self.cuts.alone[event]), self.listed[event] + self.rest, guess

    def _doubtful(self, flows: Array, least_log_masses: Array) -> Array:
        """Those to which a set beyond the list could matter, and which are too rare for plain samples."""
        could_matter = (self.rest > 0.01 * self.listed[flows]) & (self.log_unlisted >= least_log_masses)
        return flows[could_matter & (self._seen[flows] == 0)]

    def _try_plain_samples(self) -> None:
        """Where failures are common a flow has countless cuts, and needs none of them."""
        if self.rest * _PLAIN_SAMPLES > _COMMON_HITS:
            oracle, job, hits, done = self.oracle, self._job, np.zeros(len(self._seen)), 0
            while count := min(_PLAIN_SAMPLES - done, oracle.most_rows):
                profiles, repeats = distinct(drawn_from(oracle.chances[None], np.zeros(count, int), job.rng))
                hits, done = hits + repeats @ oracle.sparse(profiles, job), done + count
                self._seen, job.runs = hits * (hits >= _COMMON_HITS) / done, job.runs + count

    def _draw_for_the_lost(self, wanted: Array) -> None:
        """Random profiles serve the flows whose samples went badly, and those for which no cut is known."""
        if len(again := wanted[self._searches[wanted] > 0]) and self._latest is not None:
            self._shrink(self._latest.surprises, again[:_MOST_SHRUNK])
        lost = self._doubtful(wanted, np.full(len(wanted), -math.inf))
        if self._is_sure:
            lost = lost[(self._searches[lost] > 0) | ~np.isfinite(self.cuts.log_totals[lost])]
        self._draw_and_shrink(lost[self.cuts.log_totals[lost].argsort(kind="stable")[:_MOST_SHRUNK]])

    def ready(self, wanted: Array, budget: float) -> Array:
        self._separate()
        search_work = least_profiles(self._flows.move_count) * self.oracle.system.seconds_a_profile
        deadline = self._job.work + max(budget, _LEAST_SEARCHING) - search_work
        wanted = np.array([flow for flow in wanted.tolist() if self.bounds(flow)[1]], int)
        self._draw_for_the_lost(wanted[~self._waiting[wanted]])
        while len(left := self._unsearched(wanted)) and (self._job.work < deadline or len(left) == len(wanted)):
            self._strain(left)
        found = np.setdiff1d(wanted, left)
        self._waiting[left], self._waiting[found] = True, False
        self._searches[found] += 1
        self._probed[found] = False
        return found

    def _unsearched(self, wanted: Array) -> Array:
        """With the likeliest first, since they need the shortest search and matter most."""
        left = wanted[(self._can_starve & ~self._probed)[wanted]]
        left = self._doubtful(left, self._aims.least_log_masses(left))
        return left[(-self.cuts.log_totals[left]).argsort(kind="stable")]

    @phase("looking for overloads")
    def _strain(self, left: Array) -> None:
        """One search. If it finds nothing for any flow of about the risk and size of its probes, it stands for all."""
        if self._log_totals_before is None:
            self._log_totals_before = self.cuts.log_totals
        if self._is_screened:
            contested = self._flows.router.contested
            sizes = np.floor(np.log(contested.max() / contested[self._flows.flows[left]]) / math.log(_ALIKE_IN_SIZE))
            left = left[sizes == sizes[0]]
        log_totals, most = self.cuts.log_totals[left], _MOST_PROBES
        alike = left[: max(most, np.count_nonzero(log_totals >= log_totals[0] + self._aims.log_worth))]
        probes = np.sort(self._job.rng.permutation(alike)[:most])
        kind = OverloadSearch if self._is_screened else UnscreenedSearch
        search = kind(self._flows, self.cuts, probes, alike, self._aims, self._job)
        self._probed[probes if search.run(2.0 ** min(self._searches[probes].min(), 6)) else alike] = True

    def _separate(self) -> None:
        def doubtful() -> Array:
            return self._doubtful(np.arange(len(self.listed)), self.cuts.log_totals + self._aims.log_worth)

        if not self._are_separated:
            self._are_separated = True
            self._try_plain_samples()
            self._is_sure = add_separating_cuts(self._flows, self.cuts, doubtful, -self._aims.log_worth, self._job)

    def _inflated(self, events: Array) -> Array:
        """So many failures as would be too unlikely to matter to any of these flows are not worth routing."""
        products, chances = inflated(self.oracle.chances), self.oracle.chances
        counts = np.arange(1, len(chances) + 1)
        log_tails = np.cumsum(np.log(chances.sum() / counts)) if len(chances) else counts
        most = np.count_nonzero(log_tails > self.cuts.log_totals[events].min(initial=0) + math.log(0.01))
        return products[: max(np.count_nonzero(products.sum(axis=1) <= most), 2)]

    def sparse_proposals(self, wanted: Array) -> SparseProposals:
        rare = wanted[self._seen[wanted] == 0]
        # Where a further failure is rare, the defensive samples will show soon enough if cuts are not all that matters.
        is_explained = (
            self._is_sure and np.isfinite(self.cuts.log_totals[rare]).all() and self._searches[rare].max(initial=0) <= 1
        )
        self._tilt(rare, 0 if is_explained and self.oracle.chances.sum() < _FEW_FAILURES else TILTING_ROUNDS)
        tilts = self._tilts | dict.fromkeys(np.setdiff1d(wanted, rare).tolist(), (self.oracle.chances, 1.0))
        self._latest = SparseProposals(self.oracle, self.cuts, tilts, self._inflated(rare), wanted, self._seen[wanted])
        return self._latest

"""The proposals of thousands of events, drawn from and weighed without any table of samples against events."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from bluemoon.problems.events.cuts import Cuts, Matcher, rows_of
from bluemoon.problems.events.oracle import Oracle, distinct, drawn_from
from bluemoon.problems.events.proposals import MOST_LOG_RATIO, Tilts, product_log_ratios
from bluemoon.protocols import Array, Hits, Job

_WORK_A_BATCH, _MOST_ROWS = 1.0, 1 << 15  # of different profiles
_CELLS_AT_ONCE = 1 << 22  # of profiles and product distributions
_SURPRISING = 0.005  # of an event's cuts, in one sample that has none of them
_MOST_SURPRISES = 2000  # that are kept: the search that takes them has a table of them against events


class SparseProposals:
    """A *part* is a cut that is forced, or a product distribution. Each event's arm is a mixture of parts.

    `seen` has the probability of each event that is to be sampled plainly, and zero for the others.
    """

    def __init__(self, oracle: Oracle, cuts: Cuts, tilts: Tilts, defensive: Array, events: Array, seen: Array) -> None:
        self._oracle, self._events = oracle, events
        self._surprises = np.packbits(np.zeros((0, len(oracle.chances)), bool), axis=1)
        self.share_of_truth, self._defensive = 1 / len(defensive), len(defensive)
        self.costly_share = float(1 - np.prod(1 - oracle.chances))
        has_cuts, shares = np.isfinite(cuts.log_totals[events]), cuts.share_table(events).tocsr()
        self.log_guesses = np.log(seen, out=np.where(has_cuts, cuts.log_totals[events], 0.0), where=seen > 0)
        kept = np.flatnonzero(np.diff(shares.indptr))
        self._members, self._log_masses = cuts.members[kept], cuts.log_masses[kept]
        self._matcher = Matcher(self._members)
        self._met_by_cuts: Any = None
        # An event with neither cuts nor a tilt has only the most inflated of the defensive distributions.
        own = [tilts.get(event, (defensive[-1], 0.0)) for event in events.tolist()]
        tilted = np.where(has_cuts, [share for _, share in own], 1.0)
        arms = np.flatnonzero(tilted)
        products, part = np.unique(
            np.reshape([own[arm][0] for arm in arms], (-1, len(oracle.chances))), axis=0, return_inverse=True
        )
        self._products = np.concatenate([defensive, products])
        of_products = sparse.csr_array(
            (tilted[arms], (len(defensive) + part, arms)), (len(self._products), len(events))
        )
        self._parts = sparse.vstack([of_products, shares[kept] * (1 - tilted)], format="csr")
        self._parts.eliminate_zeros()
        self._squares = (self._parts.power(2) * (1 / np.where(seen > 0, seen, 1))).T.tocsr()

    @property
    def surprises(self) -> Array:
        """The latest profiles that show an event to have cuts that were not found."""
        return np.unpackbits(self._surprises, axis=1, count=len(self._oracle.chances)).view(bool)

    def variances(self, weights: Array) -> Array:
        """Each event's relative second moment, if the parts of its arm were just the ways in which it happens."""
        return self._squares @ (1 / np.maximum(self._parts @ weights, 1e-100))

    def _shares(self, weights: Array, defensive: float) -> Array:
        shares = (1 - defensive) * (self._parts @ weights)
        shares[: self._defensive] = defensive / self._defensive
        return shares / shares.sum()

    def batch_size(self, weights: Array, defensive: float) -> int:
        """A sample that is a cut and nothing else costs nothing."""
        forced = self._shares(weights, defensive)[len(self._products) :].sum()
        costly = 1 - forced * (1 - self.costly_share)
        rows = np.clip(_WORK_A_BATCH / self._oracle.system.seconds_a_profile, 1024, _MOST_ROWS)
        return int(min(rows, self._oracle.most_rows) / max(costly, 1e-6))

    def hits(self, weights: Array, defensive: float, is_open: Array, count: int, job: Job) -> Hits:
        """Each part gets its share of the samples, rounded at random. That has less variance than the tally assumes."""
        shares, first_cut = self._shares(weights, defensive), len(self._products)
        ends = np.minimum(np.floor(shares.cumsum() * count + job.rng.random()), count).astype(np.int64)
        counts = np.diff(ends, prepend=0)
        parts = np.arange(first_cut).repeat(counts[:first_cut])
        mixed, bare = self._with_other_causes(counts[first_cut:], job)
        drawn, repeats = distinct(np.concatenate([drawn_from(self._products, parts, job.rng), mixed]))
        if self._met_by_cuts is None:
            self._met_by_cuts = self._oracle.sparse(self._members, job)[:, self._events]
        met = sparse.vstack(
            [self._oracle.sparse(drawn, job)[:, self._events], self._met_by_cuts[bare > 0]], format="csr"
        )
        profiles, repeats = np.concatenate([drawn, self._members[bare > 0]]), np.concatenate([repeats, bare[bare > 0]])
        del drawn, mixed  # with tens of thousands of causes, each such table takes tens of megabytes
        rows, events = (each[is_open[met.indices]] for each in (rows_of(met), met.indices))
        log_weights, seen = np.zeros(len(profiles)), np.flatnonzero(np.bincount(rows))
        log_weights[seen] = -np.log(self._ratios(profiles[seen], shares))
        heavy = np.unique(rows[log_weights[rows] - self.log_guesses[events] > np.log(_SURPRISING * count)])
        kept = min(_MOST_SURPRISES, self._oracle.most_rows)
        self._surprises = np.concatenate([self._surprises, np.packbits(profiles, axis=1)[heavy]])[-kept:].copy()
        job.runs += count
        return Hits(count, log_weights, repeats, rows, events, self._log_foreseen(shares[first_cut:]))

    def _log_foreseen(self, shares: Array) -> Array:
        found, (cuts, events) = np.full(len(self._events), -np.inf), self._parts[len(self._products) :].nonzero()
        np.maximum.at(found, events, (self._log_masses - np.log(np.maximum(shares, 1e-300)))[cuts])
        return found

    def _with_other_causes(self, counts: Array, job: Job) -> tuple[Array, Array]:
        """Of so many samples of each cut: those in which any cause strikes by itself, and the number of the others."""
        rng, chances, total = job.rng, self._oracle.chances, counts.sum()
        causes = np.arange(len(chances)).repeat(rng.poisson(-total * np.log1p(-chances)))
        samples, rows = np.unique(rng.integers(max(total, 1), size=len(causes)), return_inverse=True)
        cut = counts.cumsum().searchsorted(samples, side="right")
        profiles = self._members[cut]
        profiles[rows, causes] = True
        return profiles, counts - np.bincount(cut, minlength=len(counts))

    def _ratios(self, profiles: Array, shares: Array) -> Array:
        """Each one's probability under the mixture, over the true one."""
        used, first_cut = np.flatnonzero(shares[: len(self._products)]), len(self._products)
        ratios = self._matcher(profiles) @ (shares[first_cut:] * np.exp(np.minimum(-self._log_masses, MOST_LOG_RATIO)))
        for first in range(0, len(profiles), size := _CELLS_AT_ONCE // len(used) + 1):
            logs = product_log_ratios(self._oracle.chances, self._products[used], profiles[first : first + size])
            ratios[first : first + size] += np.exp(np.minimum(logs, MOST_LOG_RATIO)) @ shares[used]
        return ratios

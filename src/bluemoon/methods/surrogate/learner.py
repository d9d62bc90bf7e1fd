"""Active learning of the failure boundary: the function is called where the surrogate's doubt weighs most."""

from __future__ import annotations

import itertools
import math

import numpy as np

from bluemoon.methods.problem import SurrogateProblem
from bluemoon.methods.surrogate.candidates import Pool, design_points, flattened, pool_for
from bluemoon.methods.surrogate.kriging import Kriging
from bluemoon.methods.surrogate.planes import Planes, StandIn
from bluemoon.methods.surrogate.scouting import Scouting
from bluemoon.protocols import Array, Job
from bluemoon.stats.blas import one_thread
from bluemoon.stats.gaussians import latin_normal

# Rules of thumb, checked by the calls and the coverage in benchmarks/surrogate.py.
_FIRST_SPREAD, _FIRST_POINTS = 2.5, 6  # besides one point for each input
_SMALLEST_BATCH, _BATCHES_A_DOUBLING = 4, 8  # they do not depend on the workers, so that the answer does not
_ENOUGH_VARIANCE, _ROUGH_VARIANCE = 0.12, 1.0  # below the first, another batch costs more calls than it saves
_CALLS_A_VARIANCE = 350  # it may be this much higher for each call so far, since learning then gains ever less
_LEARNING_SHARE = 0.7  # of the calls that are left
_MOST_POINTS = 800  # a process of more takes seconds to fit
_MOST_IN_VAIN = 120  # points, besides three for each input, after which an event that none has met is given up
_PATIENCE = 50  # points, besides three for each input, after which planes are tried if the process is not even rough
_SURPRISES, _MOST_SURPRISE = 12, 10  # so many of the latest errors widen the surrogate's own, by up to this factor
_MOST_SCOUTINGS, _MOST_LEADS = 3, 3  # rounds of scouts, and the hits of one that are followed up
_FORESEEN, _LOG_FORESEEN = 3.0, math.log(1e-3)  # standard errors, and the chance of so many
_JUST_BEYOND = 0.5  # deviations
_STARTS = 24  # failed points from which the design points of the process are sought
_CHOICES = 300  # candidates among which a batch is chosen
_RELEVANT = 2.0  # deviations beyond the reliability index, where less than a hundredth of the probability lies


class Learner:
    """Learning can be taken up again. It then knows every call that was made in between."""

    def __init__(self, problem: SurrogateProblem, job: Job, spare_scouts: int = 0) -> None:
        self._problem, self._job, self._scouting = problem, job, Scouting(problem, job)
        self._spare_scouts = spare_scouts
        self.has_failed = False  # whether any point has
        self._kriging: Kriging | None = None
        self._pool: Pool | None = None
        self._surprises: list[float] = []
        self._leads: list[Array] = []  # points that failed against the surrogate's word
        self._overlooked = np.zeros((0, problem.size))  # the design points that those led to
        self._harmless = self._overlooked  # likewise, where they were known or are too far out to matter
        self._scoutings, self._failed_scouts = 0, set[bytes]()
        self._rounds, self._has_tried_planes = 0, False

    def learn(self, is_rough: bool = False) -> tuple[StandIn, Pool]:
        """Rough learning is enough to compare two sets of inputs."""
        scouting, size, left = self._scouting, self._problem.size, self._problem.calls_left()
        scouting.calls_to_keep = (1 - _LEARNING_SHARE) * left if left < math.inf else 0
        if len(self._known()[0]) < (first := size + _FIRST_POINTS):
            scouting.call(np.vstack([np.zeros(size), _FIRST_SPREAD * latin_normal(first, size, self._job.rng)]))
        enough = _ROUGH_VARIANCE if is_rough else _ENOUGH_VARIANCE / 2**self._rounds
        self._rounds, asked_before = self._rounds + (not is_rough), len(self._problem.evaluated()[0])
        for number in itertools.count(1):
            kriging, pool = self._refit()
            count, asked = len(self._known()[0]), len(self._problem.evaluated()[0]) - asked_before
            most = _MOST_POINTS + self._spare_scouts if self.has_failed else _MOST_IN_VAIN + 3 * size
            is_stalled = count > _PATIENCE + 3 * size and pool.variance > _ROUGH_VARIANCE and self.has_failed
            if not scouting.has_room or asked >= most:
                break
            if (is_stalled or len(self._overlooked)) and not self._has_tried_planes and not is_rough:
                self._has_tried_planes = True
                if planes := scouting.planes():
                    return planes, self._pool_for(planes, planes.design_points)
            elif not self.has_failed and number % 4 == 0:
                scouting.call(scouting.scouts(kriging, _FIRST_SPREAD + number / 2))
            elif not self.has_failed or pool.variance > max(enough, count / _CALLS_A_VARIANCE):
                batch = scouting.call(self._batch(kriging, pool, count))
                self._surprises += kriging.surprises(*batch).clip(max=_MOST_SURPRISE).tolist()
            elif is_rough or not (self._follow_lead(kriging, pool) or self._find_leads(kriging, pool)):
                break
        while self._follow_lead(kriging, pool):
            pass
        if not len(self._overlooked):
            return kriging, pool
        return (both := Planes(self._overlooked, kriging)), self._pool_for(both, self._overlooked)

    def _known(self) -> tuple[Array, Array]:
        points, margins = self._problem.evaluated()
        is_kept = np.array([point.tobytes() not in self._scouting.ignored for point in points], bool)
        is_kept &= abs(points).max(axis=1) < 36  # those of other inputs may lie outside the range of these
        return points[is_kept], margins[is_kept]

    def _are_undefined(self, points: Array, margins: Array) -> Array:
        """Where the function gave no number, and that may matter."""
        is_near = abs(points).max(axis=1) < _RELEVANT + (self._pool.beta if self._pool else 0)
        return np.isnan(margins).any(axis=1) & ~(margins <= 0).any(axis=1) & is_near

    def _refit(self) -> tuple[Kriging, Pool]:
        points, margins = self._known()
        if (undefined := self._are_undefined(points, margins)).any():  # that is learned as another way to fail
            margins = np.column_stack([margins, np.where(undefined, -1.0, 1.0)])
        failed, rows = (margins <= 0).any(axis=1), np.linalg.norm(points, axis=1).argsort(kind="stable")[:_MOST_POINTS]
        caution = max(math.sqrt(np.mean(np.square(self._surprises[-_SURPRISES:] or [1.0]))), 1.0)
        with one_thread():
            self._kriging = Kriging(points[rows], margins[rows], self._problem.coordinates(), self._kriging, caution)
            self._pool = pool_for(self._kriging, self._pool, points[failed], self._overlooked, self._job)
        self.has_failed = bool(failed.any())
        return self._kriging, self._pool

    def _pool_for(self, surrogate: StandIn, certain: Array) -> Pool:
        with one_thread():
            return pool_for(surrogate, None, certain, certain, self._job)

    def _batch(self, kriging: Kriging, pool: Pool, known: int) -> Array:
        """Each point in turn is the one that removes most of the error that is left, where that error matters."""
        log_doubts = np.minimum(pool.log_chances, np.log(np.maximum(-np.expm1(pool.log_chances), 1e-300)))
        weights = flattened(pool.log_weights + log_doubts, 20)
        rows, masses = np.unique(self._job.rng.choice(len(weights), _CHOICES, p=weights), return_counts=True)
        with one_thread():
            covariance, chosen = kriging.covariance(pool.points[rows]), []
        first = np.maximum(covariance.diagonal(), 1e-14)
        for _ in range(max(_SMALLEST_BATCH, known // _BATCHES_A_DOUBLING)):
            variances = np.maximum(covariance.diagonal(), 1e-6 * first)
            chosen.append(best := int(((covariance**2 @ (masses / first)) / variances).argmax()))
            covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
        return pool.points[rows[list(dict.fromkeys(chosen))]]

    def _find_leads(self, kriging: Kriging, pool: Pool) -> bool:
        scouting, self._scoutings = self._scouting, self._scoutings + 1
        if self._scoutings > _MOST_SCOUTINGS:
            return False
        known = Planes(np.vstack([self._overlooked, self._harmless]), kriging)
        scouts = scouting.scouts(known, pool.beta)
        if self._scoutings == 1:
            self._leads += self._narrow_dips(kriging, pool.beta + _RELEVANT)
            more = max(0.8 * pool.beta, 2) * latin_normal(self._spare_scouts, kriging.size, self._job.rng)
            scouts = np.vstack([scouts, more[known(more, self._job)[0] > 0]]) if len(more) else scouts
        scouts, margins = scouting.call(scouts, is_ignored=True)
        is_hit = (margins <= 0).any(axis=1) | self._are_undefined(scouts, margins)
        rows = np.flatnonzero(is_hit)[np.linalg.norm(scouts[is_hit], axis=1).argsort()][:_MOST_LEADS]
        self._failed_scouts |= (hits := {hit.tobytes() for hit in scouts[rows]})
        scouting.ignored -= hits
        if len(rows):  # a hit that the process held possible needs only to be learned
            is_foreseen = kriging.log_chances(scouts[rows]) > _LOG_FORESEEN
            is_foreseen &= kriging.surprises(scouts[rows], margins[rows]) < _FORESEEN * kriging.caution
            self._leads += list(scouts[rows[~is_foreseen]])
        if self._leads:  # its length scales have proved wrong
            self._kriging = None
        return bool(self._leads or len(rows))

    def _narrow_dips(self, kriging: Kriging, reach: float) -> list[Array]:
        """Failed points of those among several margins that have not failed anywhere near, and are not foreseen."""
        points, margins = self._problem.evaluated()
        is_seen = (margins[np.linalg.norm(points, axis=1) < reach + math.sqrt(kriging.size)] <= 0).any(axis=0)
        starts = kriging.first_order_points()
        unseen = [column for column in np.flatnonzero(~is_seen).tolist() if column in starts and len(is_seen) > 1]
        hits = [self._scouting.newton(column, starts[column], reach) for column in unseen]
        return [hit for hit in hits if hit is not None and kriging(1.02 * hit[None], self._job)[0][0] > 0]

    def _confirmed_design_points(self, kriging: Kriging, pool: Pool) -> Array:
        """Those of the process that matter, and just beyond which a call other than a scout has failed."""
        points, margins = self._known()
        is_scout = np.array([point.tobytes() in self._failed_scouts for point in points], bool)
        if not len(failed := points[(margins <= 0).any(axis=1) & ~is_scout][-_STARTS:]):
            return failed
        with one_thread():
            own = design_points(kriging, failed, self._job)
        is_confirmed = np.array([abs(Planes(each[None]).distances(failed)).min() < _JUST_BEYOND for each in own], bool)
        return own[is_confirmed & (np.linalg.norm(own, axis=1) < pool.beta + 1)]

    def _follow_lead(self, kriging: Kriging, pool: Pool) -> bool:
        """A process may take a failed scout for a far island. Then the function itself must show where it leads."""
        while self._leads:
            lead, own = self._leads.pop(), self._confirmed_design_points(kriging, pool)
            if Planes(np.vstack([own, self._overlooked, self._harmless])).are_near(lead[None])[0]:
                continue
            found = self._scouting.design_point(lead)
            is_remote = np.linalg.norm(found) > pool.beta + _RELEVANT
            if not is_remote and self._scouting.is_overlooked(found, kriging):
                self._overlooked = np.vstack([self._overlooked, found])
                return True
            self._harmless = np.vstack([self._harmless, found])
            self._scouting.ignored |= {lead.tobytes(), found.tobytes()} if is_remote else set()
        return False

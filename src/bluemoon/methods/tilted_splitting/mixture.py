"""Paths from a mixture of ways, each with its own tilt and guide, weighted by the balance heuristic.

    payoff = share / sum over the ways k of (alpha_k q_k(path) / p(path))

So a path that any of the ways is likely to draw is light, whichever drew it (Veach and Guibas 1995).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from bluemoon.data_classes import dataclass
from bluemoon.methods.tilted_splitting.paths import HIT, Bursts, Forest, Guide, Paths, Plan, Tilt
from bluemoon.protocols import Array, Job, Outcome, Samples
from bluemoon.stats import blas

_FAULTS_THAT_MATTER = 0.005  # of the answer. Lighter ones are added to the upper end of its interval.
_LOG_NEGLIGIBLE = -14.0  # a weight, beside the answer


class Way(NamedTuple):
    tilt: Tilt
    bursts: Bursts | None = None
    guide: Guide | None = None
    log_mass: float = -math.inf  # its part of the answer, as last measured
    log_heavy: float = -math.inf  # a weight up to which its own paths are kept light by splitting


@dataclass(frozen=True)
class Mixture:
    paths: Paths
    ways: Sequence[Way]
    stride: int
    most_length: float
    batch_size: int = 0

    @property
    def log_guess(self) -> float:
        return float(np.logaddexp.reduce([-math.inf, *(each.log_mass for each in self.ways)]))

    @property
    def shares(self) -> Array:
        """Half evenly, and half by mass."""
        masses = np.exp(np.array([each.log_mass for each in self.ways]) - self.log_guess)
        return (masses + 1 / len(masses)) / 2

    def plan(self, own: int) -> Plan:
        return Plan(
            tilts=[each.tilt for each in self.ways],
            bursts=[(number, each.bursts) for number, each in enumerate(self.ways) if each.bursts],
            own=own,
            guide=self.ways[own].guide,
            log_floor=self.log_guess + _LOG_NEGLIGIBLE,
            most_length=self.most_length,
            stride=self.stride,
        )

    def draw(self, count: int, job: Job) -> Samples:
        job.runs += count
        sizes = job.rng.multinomial(count, self.shares).tolist()
        with blas.one_thread():
            forests = [self.paths.grow(self.plan(own), size, job) for own, size in enumerate(sizes) if size]
        return self.samples(forests)

    def log_payoffs(self, forest: Forest) -> Array:
        """By arrival."""
        arrivals = forest.arrivals
        return arrivals.log_share - np.logaddexp.reduce(arrivals.log_ratios + np.log(self.shares), axis=1)

    def samples(self, forests: Sequence[Forest]) -> Samples:
        """Raises the error of a path on which the simulator has failed, unless such paths are too light to matter."""
        count = sum(each.count for each in forests)
        logs = np.full((2, count), -math.inf)
        first = 0
        for forest in forests:
            arrivals, payoffs = forest.arrivals, self.log_payoffs(forest)
            faults = np.logaddexp.reduce(payoffs[arrivals.outcome == Outcome.FAULT]) - math.log(count)
            if forest.fault and faults > self.log_guess + math.log(_FAULTS_THAT_MATTER):
                raise forest.fault
            ends = (arrivals.reached == HIT) | (arrivals.outcome == Outcome.CUT)
            is_undecided = (arrivals.outcome[ends] != Outcome.HIT).astype(int)
            np.logaddexp.at(logs, (is_undecided, first + arrivals.root[ends]), payoffs[ends])
            first += forest.count
        return Samples.from_logs(count, np.arange(count), *logs)

"""Fixed effort: each level gets a set number of paths, started from where the last level's got up.

Its cost is known beforehand, and it does not mind an importance that wobbles. Every path runs until it gets
up or is decided, so it is slower than RESTART where the way down is long.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bluemoon.methods.levels import Levels
from bluemoon.methods.stages import log_of, run_stage
from bluemoon.protocols import Array, Job, Outcome, Process, Samples

MOST_EFFORT = 1 << 21
_PATHS_IN_A_BATCH = 1 << 13  # on its widest level


def successes_wanted(levels: Levels) -> int:
    """Each level adds about 1/successes to a sample's relative variance, and the skew grows quickly past 1."""
    return max(2 * len(levels.factors), 8)


def batch_size_for(efforts: Array) -> int:
    return max(int(_PATHS_IN_A_BATCH / efforts.max()), 1)


@dataclass(frozen=True)
class FixedEffort:
    process: Process
    thresholds: Array
    efforts: Array

    @classmethod
    def tune(cls, process: Process, levels: Levels, weighted: bool) -> FixedEffort:
        """If `weighted`, a level's effort is in proportion to its factor; otherwise all levels get the same."""
        factors = levels.factors if weighted else np.full(len(levels.factors), np.sqrt((levels.factors**2).mean()))
        efforts = np.minimum(np.ceil(factors * successes_wanted(levels)), MOST_EFFORT).astype(np.int64)
        return cls(process, levels.thresholds, efforts)

    @property
    def batch_size(self) -> int:
        return batch_size_for(self.efforts)

    def draw(self, count: int, job: Job) -> Samples:
        job.runs += count
        log_weight = np.zeros(count)
        sums = {Outcome.HIT: np.full(count, -np.inf), Outcome.CUT: np.full(count, -np.inf)}
        starts = min(int(self.efforts[0]), _PATHS_IN_A_BATCH)
        entries, owned = self.process.start(count * starts, job), np.full(count, starts)
        for effort, threshold in zip(self.efforts.tolist(), [*self.thresholds, np.inf], strict=True):
            alive = np.flatnonzero(owned)
            # Systematic resampling: each entry is used effort/owned times, on average and to within one.
            places = (np.arange(effort) + job.rng.random((len(alive), 1))) * (owned[alive, None] / effort)
            picks = np.minimum(places.astype(np.int64), owned[alive, None] - 1) + (owned.cumsum() - owned)[alive, None]
            outcome, entries, _ = run_stage(self.process, entries, picks.ravel(), threshold, job)
            outcome = outcome.reshape(len(alive), effort)
            for ending, total in sums.items():
                share = log_of((outcome == ending).sum(axis=1) / effort)
                total[alive] = np.logaddexp(total[alive], log_weight[alive] + share)
            owned[alive] = (outcome == Outcome.UP).sum(axis=1)
            log_weight += log_of(owned / effort)
            if not len(entries):
                break
        return Samples.from_logs(count, np.arange(count), sums[Outcome.HIT], sums[Outcome.CUT])

"""One run a sample. Unweighted, that is plain Monte Carlo: its cost grows as 1/p, and its interval always holds."""

from __future__ import annotations

from dataclasses import dataclass

from bluemoon.protocols import Job, Plain, Samples
from bluemoon.stats.estimate import Tally

BATCH_WORK = 0.004  # nominal seconds in a small batch
_FEWEST_PATHS, _MOST_PATHS = 64, 1 << 17


@dataclass(frozen=True)
class MonteCarlo:
    plain: Plain
    work_per_path: float

    @property
    def batch_size(self) -> int:
        return int(min(max(BATCH_WORK / self.work_per_path, _FEWEST_PATHS), _MOST_PATHS))

    def draw(self, count: int, job: Job) -> Samples:
        job.runs += count
        return self.plain.sample(count, job)


def pilot(sampler: MonteCarlo, tally: Tally, allowance: float, job: Job) -> MonteCarlo:
    """Spends about `allowance` nominal seconds, whatever it sees, so that the tally's count is as good as fixed."""
    started, count = job.work, _FEWEST_PATHS
    while True:
        tally.add(sampler.draw(count, job))
        spent = job.work - started
        if spent >= allowance / 2 or tally.is_blocked():
            return MonteCarlo(sampler.plain, spent / tally.count)
        count = int(min(15 * tally.count, (allowance / spent - 1) * tally.count, 8 * _MOST_PATHS))

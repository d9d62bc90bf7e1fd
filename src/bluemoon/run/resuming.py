"""What one estimation keeps in a checkpoint: its result, and how far each of its runs has got.

Tuning is not kept, since the seed repeats it. If it now ends in another sampler, as it may for a tighter error or in a
later release, the old samples are still independent and unbiased, and new ones from a new stream are added to them.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

from bluemoon.protocols import Job
from bluemoon.results import Result
from bluemoon.run.checkpoint import Checkpoint
from bluemoon.run.fingerprints import digest
from bluemoon.stats.estimate import Aim, Tally

_NEW_STREAMS = 1000


@dataclass
class Position:
    """`batches` of the stream of random numbers with this number have been merged."""

    stream: int
    batches: int = 0
    runs: int = 0
    steps: int = 0
    work: float = 0.0
    convergence: list[list[float]] = field(default_factory=list)

    def advance(self, job: Job) -> None:
        self.batches += 1
        self.runs += job.runs
        self.steps += job.steps
        self.work += job.work


class Record:
    def __init__(self, checkpoint: Checkpoint, blank: Result, aim: Aim) -> None:
        self._checkpoint = checkpoint
        self._aim = [aim.rel_error, aim.confidence]
        key = digest(blank.property, blank.constants, blank.at)
        self._kept = checkpoint.estimations.setdefault(key, {"runs": {}})

    def result(self) -> Result | None:
        """The stored one, if it is as precise as asked."""
        if "result" not in self._kept or self._kept["aim"][0] > self._aim[0] or self._kept["aim"][1] != self._aim[1]:
            return None
        return Result(**self._kept["result"] | {"interval": tuple(self._kept["result"]["interval"])})

    def finish(self, result: Result) -> None:
        if result.status == "converged":
            self._kept |= {"aim": self._aim, "result": asdict(result)}
            self._checkpoint.changed()

    def resume(self, stream: int, sampler: list[Any], tally: Tally) -> Position:
        """Fills the tally, and says where to go on. `sampler` tells one frozen sampler from another."""
        runs = self._kept["runs"]
        same = runs.get(str(stream))
        if same is not None and same["sampler"] == sampler and same["kind"] == tally.kind:
            tally.restore(same["tally"])
            return Position(**same["position"])
        usable = [key for key, run in runs.items() if run["kind"] == tally.kind and not run["abandoned"]]
        if not usable:
            return Position(stream)
        old = runs.pop(max(usable, key=lambda key: runs[key]["position"]["steps"]))
        tally.restore(old["tally"])
        generation = old["position"]["stream"] // _NEW_STREAMS + 1
        return Position(**old["position"] | {"stream": generation * _NEW_STREAMS + stream, "batches": 0, "work": 0.0})

    def note(self, stream: int, sampler: list[Any], tally: Tally, position: Position) -> None:
        """Before a batch is merged, so that a run that it ends can still be carried on."""
        run = {"sampler": sampler, "kind": tally.kind, "tally": tally.state(), "abandoned": False}
        self._kept["runs"][str(stream)] = run | {"position": vars(position) | {"convergence": position.convergence[:]}}
        self._checkpoint.changed()

    def abandon(self, stream: int) -> None:
        self._kept["runs"][str(stream)]["abandoned"] = True

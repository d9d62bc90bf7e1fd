"""Events over independent causes, in the form that a mixture takes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bluemoon.errors import InvalidInputError
from bluemoon.methods.problem import EventsProblem
from bluemoon.methods.table import selected_method
from bluemoon.options import Options, check_between, check_whole
from bluemoon.problems.events.cut_search import CutSearch
from bluemoon.problems.events.oracle import Oracle
from bluemoon.problems.events.proposals import Proposals
from bluemoon.protocols import Array, Job
from bluemoon.stats.estimate import Estimate, Precision

MOST_NAMED = 5  # cuts and causes in a result: as many as one line of a table holds
_PROOF = {"proof": "a sum over the likeliest cases, with all others in the interval"}


@dataclass(frozen=True)
class EventSettings:
    joint: bool = False  # whether the confidence is that all intervals hold at once
    batch: int | None = None
    similarity: float | None = None
    intervals: int = 0  # how many are to hold at once, if there are more than these

    def __post_init__(self) -> None:
        if self.batch is not None:
            check_whole("batch", self.batch, 1, math.inf)
        if self.similarity is not None:
            check_between("similarity", self.similarity, 1, math.inf, "100")


class CauseEvents(EventsProblem):
    """`limits` has the target of each event, or one for all. Under `auto`, a sum over profiles may settle an event."""

    def __init__(self, oracle: Oracle, limits: Any, settings: EventSettings, options: Options, job: Job) -> None:
        self._search, self._accepts_sums = CutSearch(oracle, job), selected_method(options) is None
        self.oracle, self.batch, self.similarity = oracle, settings.batch, settings.similarity
        count = len(self._search.usually)
        if np.shape(limits) not in ((), (count,)):
            raise InvalidInputError(f"the oracle has {count} events, but there are {np.size(limits)} targets.")
        alpha = (1 - options.confidence) / (settings.intervals or count if settings.joint else 1)
        self.precisions = [
            Precision(options.rel_error, 1 - alpha, each) for each in np.broadcast_to(limits, count).tolist()
        ]

    def prepare(self, job: Job) -> None:
        self._search.list_likeliest(lambda: all(self._summed(event).converged for event in range(len(self.precisions))))

    def known(self, event: int) -> Estimate:
        summed = self._summed(event)
        return summed if self._accepts_sums or summed.high == 0 else replace(summed, converged=False)

    def arms(self, wanted: Array, budget: float) -> Proposals:
        return self._search.proposals(wanted)

    def _summed(self, event: int) -> Estimate:
        low, precision = float(self._search.listed[event]), self.precisions[event]
        high = min(low + self._search.rest, 1.0)
        value = min(low / (1 - (high - low)), high) if low else 0.0  # as if the other cases were like the listed ones
        low, high = low * (1 - 1e-12), min(high * (1 + 1e-12), 1.0)  # rounding in a sum of many terms is far below this
        settled = high - low <= (1e-9 if precision.threshold is not None else precision.rel_error) * value
        converged = settled or (precision.threshold is not None and precision.is_met(value, low, high))
        return Estimate(
            value, low, high, "exact", converged, value > 0 or high == 0, (), dict(_PROOF), 0, "enumeration"
        )

    def blame(self, event: int) -> dict[str, Any]:
        """Its likeliest cuts, and the causes that take part in most of them, each with its share among the cuts."""
        members, shares = self._search.cuts.shares(event)
        labels, involved = [self.oracle.system.cause_names[n] for n in self.oracle.uncertain.tolist()], shares @ members
        cuts = [
            {"causes": [labels[n] for n in np.flatnonzero(cut)], "share": float(share)}
            for cut, share in zip(members[:MOST_NAMED], shares, strict=False)
        ]
        worst = [n for n in (-involved.round(12)).argsort(kind="stable")[:MOST_NAMED] if involved[n] > 0]
        return {"cuts": cuts, "upgrades": [{"cause": labels[n], "share": min(float(involved[n]), 1.0)} for n in worst]}

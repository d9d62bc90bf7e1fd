"""The events of a system, in the form that the driver takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bluemoon.protocols import Array, Job
from bluemoon.systems.causes.oracle import Oracle
from bluemoon.systems.causes.proposals import Proposals
from bluemoon.systems.causes.survey import Survey

_MOST_NAMED = 5


class CauseEvents:
    def __init__(self, oracle: Oracle, job: Job) -> None:
        self.oracle = oracle
        self._survey = Survey(oracle, job)
        self.usually = self._survey.usually

    def bounds(self) -> tuple[Array, Array]:
        return self._survey.listed, np.minimum(self._survey.listed + self._survey.rest, 1.0)

    def prepare(self, is_enough: Callable[[], bool]) -> None:
        self._survey.list_likeliest(is_enough)

    def arms(self, wanted: Array) -> Proposals:
        self._survey.search(wanted)
        return self._survey.proposals(wanted)

    def blame(self, event: int, names: Sequence[Any]) -> dict[str, Any]:
        """Its likeliest cuts, and the causes that take part in most of them, each with its share among the cuts."""
        members, shares = self._survey.cuts.shares(event)
        labels, involved = [names[cause] for cause in self.oracle.uncertain.tolist()], shares @ members
        cuts = [
            {"causes": [labels[n] for n in np.flatnonzero(cut)], "share": float(share)}
            for cut, share in zip(members[:_MOST_NAMED], shares, strict=False)
        ]
        worst = [n for n in (-involved.round(12)).argsort(kind="stable")[:_MOST_NAMED] if involved[n] > 0]
        return {"cuts": cuts, "upgrades": [{"cause": labels[n], "share": min(float(involved[n]), 1.0)} for n in worst]}

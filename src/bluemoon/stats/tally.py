"""A tally merges batches of samples, in order, and applies a stopping rule."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Generic, NamedTuple, TypeVar

from bluemoon.protocols import Samples
from bluemoon.stats.estimate import Estimate, Precision

Merged = TypeVar("Merged")


class Floor(NamedTuple):
    """The logarithm of a lower bound on the answer, and where it comes from."""

    log_value: float = -math.inf
    source: str = ""


class Tally(ABC, Generic[Merged]):
    count = 0

    @abstractmethod
    def add(self, batch: Merged, /) -> None: ...

    @abstractmethod
    def estimates(self) -> Mapping[int, Estimate]:
        """By the number of the event."""

    def is_done(self) -> bool:
        return all(estimate.converged for estimate in self.estimates().values())

    def is_blocked(self) -> bool:
        """Whether undecided paths keep the precision out of reach, however many samples follow."""
        return False

    def is_stuck(self) -> bool:
        """Whether another round of tuning is worth more than further samples."""
        return False


class ScalarTally(Tally[Samples]):
    """The tally of a single number. Weighted samples are not trusted below the `floor`, or if there is a `doubt`."""

    kind: str  # tallies of one kind can take over each other's state
    hits = 0  # samples that are not zero
    floor = Floor()
    doubt: str | None = None

    def __init__(self, precision: Precision) -> None:
        self.precision = precision

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """As checkpoints keep it."""

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    @abstractmethod
    def estimate(self) -> Estimate: ...

    def estimates(self) -> dict[int, Estimate]:
        return {0: self.estimate()}

    def ceiling(self) -> float:
        """An upper bound on the probability of a hit."""
        return 1.0

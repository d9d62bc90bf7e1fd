"""What is asked of the samples, and what they have shown so far."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import Any, Protocol

from bluemoon.protocols import Samples

# Of alpha. The rest pays for stopping when the interval looks narrow, and for skew.
_NORMAL_SHARE = 0.75


@dataclass(frozen=True)
class Aim:
    """Stop at this relative half-width or, given a `threshold`, once the interval is on one side of it."""

    rel_error: float
    confidence: float
    threshold: float | None = None
    is_probability: bool = True

    @property
    def alpha(self) -> float:
        return 1 - self.confidence

    @property
    def z(self) -> float:
        return -NormalDist().inv_cdf(self.alpha / 2)

    @property
    def hits_needed(self) -> float:
        """About how many unweighted hits of a rare event give this precision."""
        return (self.z / self.rel_error) ** 2

    def normal_reach(self, relative_error: float, effective_size: float, count: int) -> float:
        """The relative half-width of an asymptotic interval."""
        size, z = max(effective_size, 1.0), -NormalDist().inv_cdf(_NORMAL_SHARE * self.alpha / 2)
        if self.threshold is None:
            z += (z**3 + z) / (4 * size)  # Student's t, to first order
        else:
            # A normal-mixture confidence sequence, since a verdict is looked for after every batch.
            z = math.sqrt((1 + 30 / size) * math.log((1 + size / 30) / self.alpha**2))
        # Samples that all agree still leave room for an outcome that none of them met.
        return min(max(z * relative_error, math.log(2 / self.alpha) / count), 50.0)

    def is_met(self, value: float, low: float, high: float) -> bool:
        if self.threshold is not None:
            return not low <= self.threshold <= high
        return value != 0 and (high - low) / 2 <= self.rel_error * abs(value)


@dataclass(frozen=True)
class Estimate:
    value: float
    low: float
    high: float
    guarantee: str
    converged: bool
    observed: bool = True
    undecided: float = 0.0  # the probability of the paths that were cut off
    warnings: tuple[str, ...] = ()
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Tally(Protocol):
    """Merges batches, in order, and applies a stopping rule."""

    count: int
    kind: str  # tallies of one kind can take over each other's state

    def state(self) -> dict[str, Any]:
        """As checkpoints keep it."""

    def restore(self, state: dict[str, Any]) -> None: ...

    def add(self, samples: Samples) -> None: ...

    def is_done(self) -> bool: ...

    def is_blocked(self) -> bool:
        """Whether undecided paths keep the aim out of reach, however many samples follow."""

    def estimate(self) -> Estimate: ...


def none_seen_bound(count: int, alpha: float) -> float:
    """The Clopper-Pearson upper end after `count` misses and nothing else."""
    return -math.expm1(math.log(alpha / 2) / count) if count else 1.0


def undecided_warning(share: float) -> tuple[str, ...]:
    if share == 0:
        return ()
    return (
        f"Paths of probability {share:.2g} were cut off undecided. They count as misses for the lower end and as "
        "hits for the upper. A time or step bound on the property would decide them.",
    )

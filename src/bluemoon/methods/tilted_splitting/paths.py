"""What passes between this method and a simulator: the plan for some paths, and the forest that they grow into."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from bluemoon.data_classes import dataclass
from bluemoon.methods.tilted_splitting.families import Family
from bluemoon.methods.tilted_splitting.laws import Laws
from bluemoon.protocols import Array, Job

# The first features of a state. The distance falls towards the event, and only a shaken path has a taste.
# Before a path has any state, its step is -1.
DISTANCE, STEP, TASTE = range(3)
# What else a tilt may go by: a draw's number within its step, its scale or chance, and its own entry of the state.
EXTRAS = 3
HIT = -math.inf  # the distance that a path has reached when it meets the event
# The weight window, for a path's expected payoff over that of a root.
SPLIT_ABOVE, AFTER_SPLIT, MOST_COPIES = 4.0, 2.0, 32
DROP_BELOW, AFTER_DROP = 0.3, 0.8
MOST_SHARE = 4.0  # to which a guide may thin paths out, since it could be wrong about all of them

Site = tuple[str, Family, int]  # a place in the code, and which of the variates that a draw there is made of


class Cells(Protocol):
    """A division of the draws of one site."""

    reads_extras: bool

    def of(self, features: Array, extras: Sequence[Any], rows: Array | None = None) -> Array:
        """For a row of draws on each path, or one column if they all have the same cell. `rows` picks the paths."""

    def of_one(self, features: Sequence[float], extras: Sequence[float]) -> int: ...


class Tilt(Protocol):
    def get(self, site: Site, /) -> tuple[Cells, Laws] | None:
        """None if the site keeps its true law."""


class Guide(Protocol):
    """The logarithm of a path's expected payoff over that of a root, if it had never been split."""

    def log_values(self, features: Array, log_weights: Array) -> Array: ...

    def log_value(self, features: Sequence[float], log_weight: float) -> float: ...


class Chances(Protocol):
    """That the next step is a burst. They lie strictly between zero and one."""

    def of(self, features: Array) -> Array: ...

    def of_one(self, features: Sequence[float]) -> float: ...


class Bursts(NamedTuple):
    """Steps that are picked at random, and make all their draws from another tilt.

    q(step) = (1 - chance) q_calm(its draws) + chance q_burst(its draws)
    """

    tilt: Tilt
    chances: Chances


@dataclass(frozen=True, kw_only=True)
class Plan:
    tilts: Sequence[Tilt]  # paths follow the one numbered `own`, and keep their likelihood under all
    bursts: Sequence[tuple[int, Bursts]] = ()  # with the number of the tilt that they interrupt
    own: int = 0
    guide: Guide | None = None
    level: float = HIT  # once a path has come so near, it is no longer split
    log_floor: float = -math.inf  # a lighter path cannot matter, so it is dropped half of the time
    most_length: float = math.inf  # after which a path is cut off
    stride: int = 1  # steps between two looks at the features, for paths that run together
    tastes: int = 1
    resolution: float = math.inf  # a path is noted each time that it has come nearer by so much
    is_recorded: bool = False
    keeps_ends: bool = False  # the features at each hit, for typical paths
    is_lenient: bool = False  # whether exceptions may be traced to their paths in a way that changes the others

    @property
    def all_tilts(self) -> list[Tilt]:
        """Within a step, a path has a likelihood under each of these."""
        return [*self.tilts, *(each.tilt for _, each in self.bursts)]

    @property
    def numbered_bursts(self) -> list[tuple[int, int, Bursts]]:
        """With the numbers of the calm tilt and of their own, among `all_tilts`."""
        return [(calm, number, each) for number, (calm, each) in enumerate(self.bursts, len(self.tilts))]


class Arrivals(NamedTuple):
    """Moments at which a path came nearer than `before`, or ended in a way that is not a plain miss."""

    outcome: Array
    segment: Array
    root: Array
    before: Array
    reached: Array
    length: Array
    log_share: Array  # minus the logarithm of the number of copies
    log_ratios: Array  # of each tilt's density to the true one


class Looks(NamedTuple):
    """Paths as they stood before some steps. If they were too many to keep, each stands for some `repeats`."""

    segment: Array
    nearest: Array
    log_share: Array
    log_weight: Array  # without the share
    repeats: Array
    is_burst: Array  # these two are of the step that followed
    reached: Array
    features: Array


class Draws(NamedTuple):
    look: Array
    x: Array
    a: Array
    b: Array
    extras: Array


@dataclass(frozen=True, kw_only=True)
class Forest:
    """A segment is the stretch of a path between two splits. Its parent has a lower number, or is -1."""

    count: int
    parents: Array
    arrivals: Arrivals
    looks: Looks
    draws: dict[Site, Draws]
    ends: Sequence[tuple[int, Array]]  # segments with their last features
    longest: float
    untilted: frozenset[str]  # the places whose draws could not be tilted
    fault: Exception | None  # that of the heaviest path on which the simulator has failed

    def flows(self, rows: Array, payoffs: Array, level: float) -> Array:
        """For each look, the payoff of these arrivals that came after it. It is zero once the level is reached."""
        totals = np.zeros(len(self.parents))
        segments = self.arrivals.segment[rows]
        while len(segments):
            np.add.at(totals, segments, payoffs)
            segments, inverse = np.unique(self.parents[segments], return_inverse=True)
            payoffs = np.bincount(inverse, payoffs)[segments >= 0]
            segments = segments[segments >= 0]
        return totals[self.looks.segment] * (self.looks.nearest > level) * self.looks.repeats


class Paths(Protocol):
    """A simulator whose draws can be tilted, and whose paths can be copied."""

    run_together: bool  # whether all paths take each step at once, which then costs much however few they are
    pieces: int  # into which a round of learning is cut, so that workers can share it

    def grow(self, plan: Plan, count: int, job: Job) -> Forest: ...

"""Private. What methods know of a problem, and what the driver knows of a method."""

from __future__ import annotations

import ctypes
import enum
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Point: TypeAlias = tuple[float, ...]


class Outcome(enum.IntEnum):
    """Why a path stopped."""

    RUNNING = 0
    HIT = 1
    MISS = 2
    UP = 3
    DOWN = 4
    CUT = 5  # out of steps, undecided
    FAULT = 6  # the model is invalid in this state


class StoppedError(Exception):
    """Work was abandoned because its switch was thrown."""


class Switch:
    """A request to stop that native code can see."""

    def __init__(self) -> None:
        self.cell = ctypes.c_int32(0)
        self.dependants: list[Callable[[], None]] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Switch, ()  # on another machine it is never thrown, and work there is kept short instead

    def throw(self) -> None:
        self.cell.value = 1
        for stop in self.dependants:
            stop()

    def check(self) -> None:
        if self.cell.value:
            raise StoppedError


@dataclass(eq=False)
class Job:
    """A stretch of work: its random numbers, its switch, and the count of what it has simulated.

    `work` is in nominal seconds, worked out from counts. Decisions rest on it and never on the clock, so that
    one seed gives one answer.
    """

    rng: np.random.Generator
    switch: Switch = field(default_factory=Switch)
    runs: int = 0
    steps: int = 0
    work: float = 0.0
    overhead: float = 0.0  # the part of the work that larger batches would not repeat

    def key(self) -> int:
        """The seed of a set of paths. With a path's number it fixes that path."""
        return int(self.rng.bit_generator.random_raw())


@dataclass(frozen=True)
class Samples:
    """`count` independent samples, of which only those numbered in `at` are not zero.

    `values` counts undecided paths as misses; `cut` is what they would add as hits. Both are in units of
    exp(log_unit), so that 1e-300 can be squared.
    """

    count: int
    at: Array
    values: Array
    cut: Array
    log_unit: float = 0.0

    @classmethod
    def from_logs(cls, count: int, at: Array, log_values: Array, log_cut: Array) -> Samples:
        largest = np.maximum(log_values, log_cut)
        kept = largest > -np.inf
        unit = float(largest.max()) if kept.any() else 0.0
        return cls(count, at[kept], np.exp(log_values[kept] - unit), np.exp(log_cut[kept] - unit), unit)


class KnownAnswer(Exception):
    """The answer has been proved, so there is nothing to estimate."""

    def __init__(self, value: float, reason: str) -> None:
        super().__init__(value, reason)
        self.value = value
        self.reason = reason


class Plain(Protocol):
    """Samples that are one run each."""

    def sample(self, count: int, job: Job) -> Samples: ...


class Process(Protocol):
    """Something to simulate. States are the rows of an array, and may be copied and reordered."""

    def start(self, count: int, job: Job) -> Array: ...

    def advance(self, states: Array, low: Array | float, high: Array | float, job: Job) -> tuple[Array, Array]:
        """Move each state, in place, until it is decided, its importance leaves [low, high), or its steps run out.

        Returns the outcomes and the final importances. A state that is decided reports that, whatever its band.
        """


@dataclass(frozen=True)
class Draw:
    """Samples of a family, as tuning sees them."""

    hits: Array
    heights: Array  # how near each came to the event
    log_weights: Array  # true over sampled density
    bulk: Array  # the share of one unit of effort that keeping each as evidence would take
    source: Any  # the family's own


class Family(Protocol):
    """Distributions that can stand in for the true one. Parameters and evidence are the family's own types."""

    def nominal(self) -> Any:
        """The parameters of the true distribution, or next to it."""

    def even(self) -> Sequence[Any]:
        """Parameters that favour nothing, however unlikely it truly is."""

    def bolder(self, parameters: Any, degree: int) -> Any:
        """The parameters, made to explore more with each degree from 1 to 5."""

    def random(self, job: Job) -> Any: ...

    def draw(self, parameters: Any, count: int, job: Job) -> Draw: ...

    def evidence(self, draw: Draw, members: Array, level: float, job: Job) -> Any:
        """These samples, as far as it took them to reach that height, in a form that can be scored and fitted."""

    def log_ratios(self, evidence: Any, parameters: Any, job: Job) -> Array:
        """The logarithm of each sample's true density over its density under the parameters."""

    def fit(self, pool: Sequence[Any], weights: Sequence[Array], before: Any, smoothing: str, job: Job) -> Any:
        """The parameters under which the weighted evidence is likeliest. All the weights together sum to one."""

    def refine(self, pool: Sequence[Any], weights: Sequence[Array], before: Any, gain: float, job: Job) -> Any:
        """More parameters, each worth `gain` in mean log-likelihood; None if there are none such."""

    def sampler(self, parameters: Any, lean: bool) -> Plain:
        """`lean` says that the run will be long enough to repay some preparation."""

    def describe(self, parameters: Any) -> Mapping[str, Any]: ...


@dataclass(frozen=True)
class Pulls:
    """`count` samples of a mixture. Those that met no event are left out, and equal ones share a row."""

    count: int
    keys: Sequence[Hashable]
    repeats: Array
    ratios: Array  # by row and arm: the arm's density over the true one
    events: Array  # by row and event


class Arms(Protocol):
    """A proposal for each of `count` events."""

    count: int
    least_share_of_truth: float  # every arm draws at least this much from the true distribution

    def pull(self, weights: Array, count: int, job: Job) -> Pulls: ...


class NormalFunction(Protocol):
    """A function of `size` independent standard normal variables."""

    @property
    def size(self) -> int: ...

    def __call__(self, points: Array, job: Job) -> tuple[Array, Array]:
        """For each row, a margin that is zero or less in the event, and a payoff that is zero outside it."""


@dataclass(frozen=True)
class Probe:
    """Samples at one point, whose weighted payoffs add up to the answer there. Only plain ones include misses."""

    evidence: Any
    log_weights: Array
    payoffs: Array
    is_plain: bool = False


class Ranged(Protocol):
    """A family whose parameters are unknown: it draws under some, and scores under others."""

    def probe(self, point: Point, effort: float, job: Job) -> Probe: ...

    def log_likelihoods(self, evidence: Any, point: Point) -> Array:
        """The true density of each sample at that point, up to a factor that all points share."""


class Workers(Protocol):
    """Results come in order, and must not depend on where they are computed."""

    @property
    def count(self) -> int: ...

    def map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]: ...

    def stream(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Generator[Any]:
        """For endless items. It works ahead, until it is closed."""


class Problem(Protocol):
    """One question, in the forms that methods take. Each form is built when first asked for."""

    def plain(self, job: Job) -> Plain: ...

    def process(self, job: Job) -> Process: ...

    def family(self, job: Job) -> Family | None: ...

    def log_floor(self) -> float:
        """A proved lower bound on the logarithm of the answer, from whatever has been built so far."""

    def look_further(self, job: Job) -> bool:
        """Paths were cut off undecided: decide more of them from now on, if that is possible."""


class Sampler(Protocol):
    """A tuned and frozen estimator."""

    @property
    def batch_size(self) -> int:
        """How many samples make a small batch: enough to fill the lanes, and a few milliseconds of work."""

    def draw(self, count: int, job: Job) -> Samples: ...

"""Private, except for the classes that the package exports. What a question is answered with."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INTERRUPTED = "Interrupted: this is what was known at that moment."


@dataclass(frozen=True, kw_only=True, repr=False)
class Result:
    """One answer. `estimate` and `interval` are None only where the status is `unsupported` or `invalid`."""

    property: str
    name: str | None = None
    constants: dict[str, Any] = field(default_factory=dict)
    at: dict[str, Any] | None = None  # for a bound: the parameters that attain it
    estimate: float | None = None
    interval: tuple[float, float] | None = None
    confidence: float
    guarantee: str | None = None
    status: str
    verdict: bool | str | None = None
    method: str | None = None
    runs: int = 0
    steps: int = 0
    seconds: float = 0.0
    seed: int
    warnings: list[str] = field(default_factory=list)
    diagnostics: dict[str, Any] = field(default_factory=dict)
    trace: dict[str, Any] | None = None
    error: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """The result as it stands in the JSON output."""
        from bluemoon.report.data import result_data

        return result_data(self)

    def plot(self) -> Figure:
        """The figures of the report, as one Matplotlib figure."""
        from bluemoon.report.figures import plot

        return plot(self)

    def __repr__(self) -> str:
        from bluemoon.report.terminal import describe

        return describe(self)


@dataclass(frozen=True, kw_only=True, repr=False)
class EventResult(Result):
    """One of many events over independent causes. With a `limit`, the verdict is met, missed or undecided."""

    calls: int  # of the oracle, for all events together
    intervals: str  # "single", or "joint" if the confidence is that all hold at once
    limit: float | None
    cuts: list[dict[str, Any]]  # the likeliest sets of causes that bring it about
    upgrades: list[dict[str, Any]]  # the causes that take part in most of those


@dataclass(frozen=True, kw_only=True, repr=False)
class FlowResult(EventResult):
    source: str
    target: str
    demand: float
    nines: float | None
    minutes_a_year: float
    fails_intact: bool


@dataclass(frozen=True, kw_only=True, repr=False)
class FunctionResult(Result):
    calls: int  # points at which the function was evaluated, tuning included


@dataclass(frozen=True, kw_only=True, repr=False)
class Bounds:
    """The least and the greatest answer over ranges of parameters. `calls` is for a function."""

    lower: Result
    upper: Result
    calls: int | None = None

    def to_dict(self) -> dict[str, Any]:
        """The bounds as they stand in the JSON output."""
        from bluemoon.report.data import bounds_data

        return bounds_data(self)

    def plot(self) -> Figure:
        """The answer against each parameter, as a Matplotlib figure."""
        from bluemoon.report.figures import plot

        return plot(self)

    def __repr__(self) -> str:
        from bluemoon.report.terminal import describe_bounds

        return describe_bounds(self)


@dataclass(frozen=True)
class Topology:
    """What a drawing of a network needs."""

    nodes: Sequence[str]
    arcs: Sequence[tuple[str, str]]
    causes: Sequence[tuple[str, Sequence[int]]]  # each one's name, and the arcs that it takes down


class Results(list[Any]):
    """Several answers: flows with the worst first, and all else in the order asked."""

    _topology: Topology | None = None

    def plot(self) -> Figure:
        """The sweep, the network or the answers side by side, as a Matplotlib figure."""
        from bluemoon.report.figures import plot

        return plot(self)

    def __repr__(self) -> str:
        if self and all(isinstance(result, FlowResult) for result in results_in(self)):
            from bluemoon.report.flows import describe_flows

            return describe_flows(self)
        return "\n\n".join(map(repr, self))


def results_in(answer: Result | Bounds | Sequence[Result | Bounds]) -> list[Result]:
    if isinstance(answer, Result):
        return [answer]
    return (
        [answer.lower, answer.upper] if isinstance(answer, Bounds) else [r for each in answer for r in results_in(each)]
    )

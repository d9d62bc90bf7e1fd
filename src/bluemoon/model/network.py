"""A network with its traffic, and what can fail in it."""

from __future__ import annotations

from dataclasses import dataclass, field


@dataclass(frozen=True)
class Arc:
    """One direction of a link. Nodes are numbered."""

    source: int
    target: int
    capacity: float
    weight: float


@dataclass(frozen=True)
class Cause:
    """A link, a direction, a node or a shared-risk group: something that fails independently of all else."""

    name: str
    probability: float
    highest: float  # above the probability, if that is only the lower end of a range
    arcs: tuple[int, ...]


@dataclass(frozen=True)
class Flow:
    source: int
    target: int
    demand: float
    limit: float | None  # the failure probability that it must stay below


@dataclass(frozen=True)
class Network:
    nodes: tuple[str, ...]
    arcs: tuple[Arc, ...]
    causes: tuple[Cause, ...]
    flows: tuple[Flow, ...]
    understood: tuple[str, ...] = field(default=(), compare=False)  # how its files were read, in a few lines
    warnings: tuple[str, ...] = field(default=(), compare=False)  # what in them the user may not have meant

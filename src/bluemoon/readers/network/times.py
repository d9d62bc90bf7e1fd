"""Demands at several times, as traffic matrices that are equally likely."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from bluemoon.model.network import Flow, Matrices
from bluemoon.readers.network.records import Record


def time_columns(records: Sequence[Record]) -> list[str]:
    """A date alone may only say when a flow was added, so it counts if some pair of nodes has rows for several."""
    names = [name for name in ("date", "time") if any(name in record.values for record in records)]
    pairs = [(record.text("source"), record.text("target")) for record in records]
    return names if "time" in names or len(set(pairs)) < len(pairs) else []


def by_time(rows: Sequence[tuple[Record, Flow]], columns: Sequence[str]) -> tuple[tuple[Flow, ...], Matrices]:
    """One flow for each pair of nodes, with its mean demand and its strictest target, and the demands at each time."""
    merged: dict[tuple[int, int], Flow] = {}
    matrices: dict[tuple[str, ...], dict[tuple[int, int], float]] = {}
    for record, flow in rows:
        matrix, pair = matrices.setdefault(tuple(map(record.text, columns)), {}), (flow.source, flow.target)
        matrix[pair] = matrix.get(pair, 0.0) + flow.demand
        limits = [each.limit for each in (flow, merged.get(pair, flow)) if each.limit is not None]
        merged[pair] = replace(flow, limit=min(limits, default=None))
    if len(matrices) == 1:
        return tuple(flow for _, flow in rows), ()
    demands = tuple(tuple(matrix.get(pair, 0.0) for pair in merged) for matrix in matrices.values())
    means = [sum(column) / len(demands) for column in zip(*demands, strict=True)]
    return tuple(replace(flow, demand=mean) for flow, mean in zip(merged.values(), means, strict=True)), demands

"""From records of demands to flows. Rows for several times become traffic matrices that are equally likely."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

from bluemoon.errors import Position
from bluemoon.model.network import ANY_NODE, Flow, Matrices
from bluemoon.readers.network.account import Account, counted
from bluemoon.readers.network.measures import MOST_AMOUNT, converted, demand_unit
from bluemoon.readers.network.records import Record


def connection(target: float | None, account: Account) -> tuple[tuple[Flow, ...], Matrices]:
    account.lines.append("No flows: the question is whether all nodes stay connected.")
    return (Flow(ANY_NODE, ANY_NODE, 0.0, _limit(Record({}, Position("--target")), target)),), ()


def flows_of(
    records: Sequence[Record], node: Callable[[Record, str], int], target: float | None, account: Account
) -> tuple[tuple[Flow, ...], Matrices]:
    """`node` gives the number of the node in a column. A `target` holds for all flows, whatever their rows say."""
    unit, times, rows = demand_unit(records), _time_columns(records), []
    for record in records:
        demand = converted(record, "demand", record.number("demand", MOST_AMOUNT) or 0.0, unit)
        flow = Flow(node(record, "source"), node(record, "target"), demand, _limit(record, target))
        rows += [(record, flow)] * (flow.source != flow.target)
    flows, matrices = _by_time(rows, times) if rows and times else (tuple(flow for _, flow in rows), ())
    bare = sum("demand" not in record.values for record, _ in rows)
    facts = [
        f"{len(matrices):,} equally likely traffic matrices" * bool(matrices),
        f"{bare:,} with no demand, for which a connection is enough" * (bare > 0),
        f"{len(records) - len(rows):,} from a node to itself left out" * (len(rows) < len(records)),
    ]
    targets = () if target is not None else ("target_probability", "target_availability")
    used = {"source", "target", "demand", "unit", *targets, *times}
    account.add_table(counted(len(flows), "flow"), records, used, *facts)
    return flows, matrices


def _limit(record: Record, target: float | None) -> float | None:
    limit, availability = record.number("target_probability", 1), record.number("target_availability", 1)
    limit = float(f"{1 - availability:.9g}") if limit is None and availability is not None else limit
    limit = limit if target is None else target
    if limit is not None and limit > 0.5:
        raise record.invalid(
            f"the target {limit:g} is a probability of failure. For an availability of 0.9999, give 1e-4."
        )
    return limit


def _time_columns(records: Sequence[Record]) -> list[str]:
    """A date alone may only say when a flow was added, so it counts if some pair of nodes has rows for several."""
    names = [name for name in ("date", "time") if any(name in record.values for record in records)]
    if names != ["date"]:
        return names
    return names * (len({(record.text("source"), record.text("target")) for record in records}) < len(records))


def _by_time(rows: Sequence[tuple[Record, Flow]], columns: Sequence[str]) -> tuple[tuple[Flow, ...], Matrices]:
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

"""Capacities, metrics and demands, in units that can be compared."""

from __future__ import annotations

import math
from collections.abc import Sequence

from bluemoon.readers.network.account import Account, counted
from bluemoon.readers.network.raw import RawNetwork
from bluemoon.readers.network.records import Record
from bluemoon.readers.network.units import Unit

MOST_AMOUNT = 1e100  # so that sums stay finite


class Measures:
    """Capacities get the unit of the demands. `used` names the values that count, and `facts` say the rest."""

    def __init__(
        self,
        topology: RawNetwork,
        capacity: float | None,
        is_set: bool,
        unit: Unit | None,
        account: Account,
        has_traffic: bool,
    ) -> None:
        """`is_set` says that an option gives the capacities, which may be `capacity`."""
        records = topology.links if has_traffic else []
        self._everywhere, self._unit, self._may_lack = capacity, unit, topology.may_lack_capacities
        self._metric = next((name for name in ("weight", "length") if any(name in r.values for r in records)), None)
        self._length_unit = next(iter(_units_in(records, "length")), None) if self._metric == "length" else None
        given = sum("capacity" in record.values for record in records)
        self._is_limited = not is_set and given > 0
        self.used = {self._metric or "", *("capacity", "unit") * self._is_limited}
        limit = [] if self._is_limited else ["capacity from its option" if is_set else "no limit on capacity"]
        self.facts = limit + ["paths by fewest hops"] * (self._metric is None) if has_traffic else []
        if self._is_limited:
            account.warnings += _unit_warnings(records, unit)
        if self._is_limited and self._may_lack and given < len(records):
            account.warnings.append(
                f"No capacity is given for {counted(len(records) - given, 'link')}, so there is no limit."
            )

    def capacity(self, record: Record) -> float:
        if not self._is_limited or (self._may_lack and "capacity" not in record.values):
            return math.inf if self._everywhere is None else self._everywhere
        if (number := record.number("capacity")) is None:
            raise record.invalid(
                "the capacity is missing. Fill it in, remove the row, or give --capacity or --headroom."
            )
        return converted(record, "capacity", number, self._unit)

    def weight(self, record: Record) -> float:
        if self._metric is None:
            return 1.0
        if (number := record.number(self._metric, MOST_AMOUNT)) is None:
            raise record.invalid(f"the {self._metric} is missing. Fill it in, or remove the row.")
        return converted(record, self._metric, number, self._length_unit)


def demand_unit(demands: Sequence[Record]) -> Unit | None:
    return next(iter(_units_in(demands, "demand")), None)


def _unit_warnings(links: Sequence[Record], wanted: Unit | None) -> list[str]:
    units = _units_in(links, "capacity")
    if wanted is None and len(units) > 1:
        odd = next(record for record in links if record.unit("capacity") == units[1])
        raise odd.invalid(
            f"capacities are in both {units[0].name} and {units[1].name}, and the demands have no unit. Give them one, "
            "as in the title 'demand (Gbps)'."
        )
    if wanted is None and units:
        return [f"The demands have no unit, so they were taken to be in {units[0].name}, like the capacities."]
    if wanted and not units:
        return [f"The capacities have no unit, so they were taken to be in {wanted.name}, like the demands."]
    return []


def _units_in(records: Sequence[Record], name: str) -> list[Unit]:
    """Those that the values of this name are given in. Either all have one, or none."""
    first: dict[Unit | None, Record] = {}
    for record in records:
        if name in record.values:
            first.setdefault(record.unit(name), record)
    units = [unit for unit in first if unit]
    if units and None in first and (bare := [r for r in records if r.unit(name) is None and r.number(name)]):
        raise bare[0].invalid(f"this {name} has no unit, but others are in {units[0].name}. Give it one too.")
    if len(units) > 1 and (unknown := next((unit for unit in units if unit.size is None), None)):
        raise first[unknown].invalid(
            f"the unit '{unknown.name}' of the {name} is not known, so it cannot be converted."
        )
    return units


def converted(record: Record, name: str, number: float, wanted: Unit | None) -> float:
    own = record.unit(name)
    if own is None or wanted is None or own.name.lower() == wanted.name.lower():
        return number
    if own.size is None or wanted.size is None:
        raise record.invalid(
            f"this {name} is in '{own.name}', which cannot be converted to '{wanted.name}'. Use one unit, or known "
            "ones such as Mbit/s and Gbit/s."
        )
    return number * own.size / wanted.size

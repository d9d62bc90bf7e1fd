"""The graphs and demands of REPETITA, a collection for traffic engineering. Its nodes are numbered in order."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

from bluemoon.errors import InvalidInputError, Position
from bluemoon.readers import limits
from bluemoon.readers.network.raw import RawNetwork, distinct_names
from bluemoon.readers.network.records import Record
from bluemoon.readers.text import Source

_HEADING = r"(NODES|EDGES|DEMANDS)[ \t]+(\d{1,9})"
_Section = list[tuple[dict[str, str], Position]]


def is_repetita(source: Source) -> bool:
    return bool(re.match(rf"\s*+{_HEADING}[ \t]*\n", source.text))


def read_repetita(source: Source) -> RawNetwork:
    sections = _sections(source)
    if "EDGES" not in sections or "NODES" not in sections:
        raise InvalidInputError(
            "a REPETITA graph needs NODES and EDGES. Give the .graph file first.", Position(source.name)
        )
    names = distinct_names({number: row.get("label") for number, (row, _) in enumerate(sections["NODES"])})
    nodes = [Record({"node": str(number)}, position) for number, (_, position) in enumerate(sections["NODES"])]
    links = [_record(row, position, "link") for row, position in sections["EDGES"]]
    for link in links:
        _named(link, names)
    return RawNetwork(links, None, nodes, namings=[names, {}], lists_directions=True)


def read_repetita_demands(source: Source, names: Mapping[str, str]) -> list[Record]:
    """`names` are those of the graph's nodes by number, if it has them."""
    if (rows := _sections(source).get("DEMANDS")) is None:
        raise InvalidInputError("this REPETITA file has no DEMANDS. Give the .demands file.", Position(source.name))
    records = [_record(row, position, "demand") for row, position in rows]
    return [_named(record, names) for record in records] if names else records


def _record(row: dict[str, str], position: Position, table: str) -> Record:
    values = {"bw (kbit/s)" if title == "bw" else title: cell for title, cell in row.items() if title != "label"}
    return Record.of(values, position, table)


def _named(record: Record, names: Mapping[str, str]) -> Record:
    for number in (number for number in map(record.text, ("source", "target")) if number not in names):
        raise record.invalid(f"there is no node {number}. They are numbered from 0 to {len(names) - 1}.")
    return replace(record, values={**record.values, **{end: names[record.text(end)] for end in ("source", "target")}})


def _sections(source: Source) -> dict[str, _Section]:
    if source.text.count("\n") > limits.MOST_ROWS:
        raise limits.too_large(
            limits.MOST_ROWS, "rows in a table", "Leave out what is not needed.", Position(source.name)
        )
    sections: dict[str, _Section] = {}
    promised: dict[str, tuple[int, Position]] = {}
    name, titles = "", list[str]()
    for number, line in enumerate(source.text.split("\n"), 1):
        cells, position = line.split(), source.position(number, 0)
        if heading := re.fullmatch(_HEADING, line.strip()):
            name, titles = heading[1], []
            sections[name], promised[name] = [], (int(heading[2]), position)
        elif cells and not titles:
            titles = cells
        elif cells:
            if (extra := len(cells) - len(titles)) < 0 or (extra and name != "NODES"):
                raise InvalidInputError(f"this row needs a cell for each of: {', '.join(titles)}.", position)
            cells = [" ".join(cells[: extra + 1]), *cells[extra + 1 :]]  # a node's label may have spaces
            sections[name].append((dict(zip(titles, cells, strict=True)), position))
    for name, (count, position) in promised.items():
        if len(sections[name]) != count:
            raise InvalidInputError(f"{len(sections[name])} rows follow, not {count}. Is the file cut short?", position)
    return sections

"""Tables as people save them: any separator, decimal commas, a title above the header, blank rows."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from bluemoon.errors import InvalidInputError, Position
from bluemoon.readers import limits
from bluemoon.readers.network.records import Record, clean, column_of
from bluemoon.readers.text import Source

_SEPARATORS = ",;\t|"
_MOST_TITLE_ROWS = 30


@dataclass(frozen=True)
class Row:
    cells: list[str]
    position: Position


def _rows(source: Source, separator: str) -> Iterator[Row]:
    for most, what, count in (
        (limits.MOST_ROWS, "rows", source.text.count("\n")),
        (limits.MOST_CELLS, "cells", source.text.count("\n") + source.text.count(separator)),
    ):
        if count > most:
            raise limits.too_large(most, f"{what} in a table", "Leave out what is not needed.", Position(source.name))
    lines = (line[0].replace("\0", "") for line in re.finditer(".*\n|.+", source.text))
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            cells = list(map(clean, cells))
            if any(cells) and not cells[0].startswith("#"):
                yield Row(cells, source.position(line, 0))
            line = reader.line_num + 1
    except csv.Error as error:
        raise InvalidInputError(
            f"this is not a table: {error}. Look for an unclosed quote.", source.position(line, 0)
        ) from None


def _decimal_mark(rows: Sequence[Row], separator: str) -> str | None:
    """From the numbers that can be read in only one way. None if there are none, or they disagree."""
    marks = set()
    for cell in (cell.rstrip("% ") for row in rows for cell in row.cells):
        if re.fullmatch(
            r"[-+]?(0?[.,]\d+|\d+[.,](\d{1,2}|\d{4,})|\d{4,}[.,]\d+|\d+[.,]\d+(?=[eE]))([eE][-+]?\d+)?", cell
        ):
            marks.add("," if "," in cell else ".")
    return marks.pop() if len(marks) == 1 else "." if separator == "," and not marks else None


def read_records(source: Source, required: Sequence[str]) -> list[Record] | None:
    """None if no row is a header with the required columns."""
    for separator in _SEPARATORS:
        rows = _rows(source, separator)
        for header in itertools.islice(rows, _MOST_TITLE_ROWS):
            names = [column_of(cell) for cell in header.cells]
            if set(required) <= set(names):
                if twice := next((name for name in names if name and names.count(name) > 1), None):
                    raise InvalidInputError(
                        f"two columns both give the {twice}. Remove or rename one.", header.position
                    )
                body = [row for row in rows if row.cells != header.cells]
                mark = _decimal_mark(body, separator)
                percent = {name for name, title in zip(names, header.cells, strict=True) if "%" in title}
                return [_record(row, names, percent, mark) for row in body]
    return None


def _record(row: Row, names: list[str | None], percent: set[str | None], mark: str | None) -> Record:
    if any(row.cells[len(names) :]):
        message = (
            f"this row has {len(row.cells)} cells, and the header {len(names)}. Quote a cell that holds the separator."
        )
        raise InvalidInputError(message, row.position)
    cells = ((name, cell) for name, cell in zip(names, row.cells, strict=False) if name and cell)
    return Record(
        {name: cell + "%" * (name in percent and "%" not in cell) for name, cell in cells}, row.position, mark
    )


def read_matrix(source: Source, nodes: Mapping[str, int]) -> list[Record] | None:
    """A traffic matrix, with sources down the side and targets along the top. None if it is not one."""
    known = {node.casefold() for node in nodes}
    for separator in _SEPARATORS:
        rows = _rows(source, separator)
        for header in itertools.islice(rows, _MOST_TITLE_ROWS):
            if 2 * sum(cell.casefold() in known for cell in header.cells[1:]) >= max(
                sum(map(bool, header.cells[1:])), 3
            ):
                body = list(rows)
                mark, records = _decimal_mark(body, separator), []
                for row in body:
                    if any(row.cells[len(header.cells) :]):
                        raise InvalidInputError("this row is longer than the header. Name every column.", row.position)
                    for target, cell in zip(header.cells[1:], row.cells[1:], strict=False):
                        record = Record({"source": row.cells[0], "target": target, "demand": cell}, row.position, mark)
                        records += [record] if cell not in ("", "-") and record.number("demand") else []
                return records
    return None

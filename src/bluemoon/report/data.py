"""Results for other programs: JSON and CSV."""

from __future__ import annotations

import copy
import csv
import io
import json
import re
from collections.abc import Sequence
from typing import Any

from bluemoon.result_data import BoundsData, ResultData

FORMAT = 1
_MOST_INDENTED = 1000  # results. More get a line each, since Python indents JSON ten times as slowly.
_ONLY_WHEN_SET = ("name", "at", "verdict", "trace", "error")
_NOT_PLAIN = ("interval", "at", "trace")


def answer_data(answer: ResultData | BoundsData) -> dict[str, Any]:
    return copy.deepcopy(_shared_data(answer))


def _shared_data(answer: ResultData | BoundsData) -> dict[str, Any]:
    if isinstance(answer, ResultData):
        data = _fields(answer) | {"interval": answer.interval and list(answer.interval)}
        return {key: value for key, value in data.items() if value is not None or key not in _ONLY_WHEN_SET}
    lower, upper = _shared_data(answer.lower), _shared_data(answer.upper)
    shared = {key: upper[key] for key in ("property", "name", "constants", "source", "target") if key in upper}
    return shared | {"lower": lower, "upper": upper} | ({} if answer.calls is None else {"calls": answer.calls})


def _fields(answer: ResultData) -> dict[str, Any]:
    return {name: getattr(answer, name) for name in answer.__dataclass_fields__}


def as_json(results: Sequence[ResultData | BoundsData]) -> str:
    if len(results) <= _MOST_INDENTED:
        return _indented({"format": FORMAT, "results": list(map(_shared_data, results))})
    lines = (
        _indented(data) if "Infinity" in (line := json.dumps(data)) else line for data in map(_shared_data, results)
    )
    return f'{{"format": {FORMAT}, "results": [\n' + ",\n".join(lines) + "\n]}"


def _indented(data: dict[str, Any]) -> str:
    # JSON has no word for infinity, but every parser reads this number as that.
    return re.sub(r'(?m)(^ *|": )(-?)Infinity(,?)$', r"\g<1>\g<2>1e999\3", json.dumps(data, indent=2))


def _rows(answer: ResultData | BoundsData) -> list[dict[str, Any]]:
    if isinstance(answer, BoundsData):
        return [{"bound": side} | _rows(getattr(answer, side))[0] for side in ("lower", "upper")]
    data, (low, high) = _fields(answer), answer.interval or (None, None)
    row = {"property": answer.property, "name": answer.name, **answer.constants, **(answer.at or {})}
    row |= {"estimate": answer.estimate, "low": low, "high": high}
    row |= {key: value for key, value in data.items() if key not in _NOT_PLAIN and not isinstance(value, (list, dict))}
    if "cuts" in data:
        row["cuts"] = "; ".join(" + ".join(map(str, cut["causes"])) for cut in data["cuts"])
    return [row | {"warnings": " ".join(answer.warnings)}]


def as_csv(results: Sequence[ResultData | BoundsData]) -> str:
    """A row for each result, with a column for each constant and each plain field."""
    rows = [row for result in results for row in _rows(result)]
    text = io.StringIO()
    columns, writer = list(dict.fromkeys(key for row in rows for key in row)), csv.writer(text, lineterminator="\n")
    writer.writerow(map(_as_text, columns))
    writer.writerows([_as_text(row.get(column)) for column in columns] for row in rows)
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell

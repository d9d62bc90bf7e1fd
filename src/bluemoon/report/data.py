"""Results for other programs: JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from bluemoon.results import Result

FORMAT = 1
_ONLY_WHEN_SET = ("name", "verdict", "error")
_NOT_PLAIN = ("interval",)


def result_data(result: Result) -> dict[str, Any]:
    data = asdict(result) | {"interval": result.interval and list(result.interval)}
    return {key: value for key, value in data.items() if value is not None or key not in _ONLY_WHEN_SET}


def as_json(results: Sequence[Result]) -> str:
    text = json.dumps({"format": FORMAT, "results": list(map(result_data, results))}, indent=2)
    # JSON has no word for infinity, but every parser reads this number as that.
    return re.sub(r'(?m)(^ *|": )(-?)Infinity(,?)$', r"\g<1>\g<2>1e999\3", text)


def as_csv(results: Sequence[Result]) -> str:
    """A row for each result, with a column for each constant and each plain field."""
    rows = []
    for result in results:
        data, (low, high) = asdict(result), result.interval or (None, None)
        row = {"property": result.property, "name": result.name, **result.constants}
        row |= {"estimate": result.estimate, "low": low, "high": high}
        row |= {
            key: value for key, value in data.items() if key not in _NOT_PLAIN and not isinstance(value, list | dict)
        }
        row |= (
            {"cuts": "; ".join(" + ".join(map(str, cut["causes"])) for cut in data["cuts"])} if "cuts" in data else {}
        )
        rows.append(row | {"warnings": " ".join(result.warnings)})
    text = io.StringIO()
    writer = csv.DictWriter(text, list(dict.fromkeys(key for row in rows for key in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

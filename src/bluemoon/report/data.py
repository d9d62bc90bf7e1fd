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
_CSV_FIELDS = ("confidence", "guarantee", "status", "verdict", "method", "runs", "steps", "seconds", "seed")


def result_data(result: Result) -> dict[str, Any]:
    data = asdict(result) | {"interval": result.interval and list(result.interval)}
    return {key: value for key, value in data.items() if value is not None or key not in _ONLY_WHEN_SET}


def as_json(results: Sequence[Result]) -> str:
    text = json.dumps({"format": FORMAT, "results": list(map(result_data, results))}, indent=2)
    # JSON has no word for infinity, but every parser reads this number as that.
    return re.sub(r'(?m)(^ *|": )(-?)Infinity(,?)$', r"\g<1>\g<2>1e999\3", text)


def as_csv(results: Sequence[Result]) -> str:
    """A row for each result and a column for each constant."""
    names = list(dict.fromkeys(name for result in results for name in result.constants))
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["property", "name", *names, "estimate", "low", "high", *_CSV_FIELDS, "warnings"])
    for result in results:
        cells = [result.property, result.name, *map(result.constants.get, names), result.estimate]
        cells += [*(result.interval or (None, None)), *(getattr(result, field) for field in _CSV_FIELDS)]
        writer.writerow(map(_as_text, [*cells, " ".join([*result.warnings, result.error or ""]).strip()]))
    return text.getvalue()


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip()[:1] in tuple("=+-@") else cell

"""A link, a flow, a node or a group as named values, whether it came from a table or a graph."""

from __future__ import annotations

import math
import numbers
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from bluemoon.errors import InvalidInputError, Position

_COLUMNS = {
    "source": ("src", "from", "origin", "nodea"),
    "target": ("dst", "to", "destination", "dest", "nodeb"),
    "capacity": ("bandwidth",),
    "weight": ("metric", "cost"),
    "length": ("dist", "distance"),
    "failure_probability": ("probability", "pfail", "failureprob", "unavailability"),
    "direction_failure_probability": (),
    "mtbf": (),
    "mttr": (),
    "groups": ("srlg", "srlgs", "riskgroups"),
    "group": (),
    "node": (),
    "name": (),
    "demand": ("traffic", "volume"),
    "target_probability": ("maxprobability", "limit"),
    "target_availability": ("availability", "sla"),
}
_BY_SPELLING = {other: name for name, others in _COLUMNS.items() for other in (name.replace("_", ""), *others)}


def clean(text: str) -> str:
    """Without what cannot be seen: spaces at the ends, zero-width marks and terminal colour codes."""
    return unicodedata.normalize("NFC", re.sub("[\u200b\ufeff]|\x1b\\[[\\d;]*m", "", text)).strip()


def column_of(title: Any) -> str | None:
    """Case, spaces, punctuation and a unit in brackets do not matter."""
    return _BY_SPELLING.get(re.sub(r"\(.*\)|\[.*\]|[^a-z]", "", str(title)[:200].lower()))


@dataclass(frozen=True)
class Record:
    values: Mapping[str, Any]
    position: Position
    decimal_mark: str | None = "."

    @classmethod
    def of(cls, attributes: Mapping[Any, Any], position: Position, **fixed: Any) -> Record:
        named = {column_of(key): value for key, value in attributes.items() if value is not None and value != ""}
        return cls({name: value for name, value in named.items() if name} | fixed, position)

    def invalid(self, message: str) -> InvalidInputError:
        return InvalidInputError(message, self.position)

    def text(self, name: str) -> str:
        if name not in self.values:
            raise self.invalid(f"the {name} is missing. Fill it in, or remove the row.")
        return clean(str(self.values[name]))

    def number(self, name: str, most: float = math.inf) -> float | None:
        """None if it is not given. It must lie between 0 and `most`."""
        if name not in self.values:
            return None
        value = self.values[name]
        if isinstance(value, int) and abs(value) > 1e308:
            raise self.invalid(f"the {name.replace('_', ' ')} has too many digits. Correct it.")
        number = float(value) if isinstance(value, numbers.Real) else self._parsed(name, str(value))
        if not 0 <= number <= most:
            fault = "negative" if number < 0 else f"above {most:g}" if number > most else "not a number"
            raise self.invalid(f"the {name.replace('_', ' ')} {value} is {fault}. Correct it.")
        return number

    def ends(self, name: str, most: float = math.inf) -> tuple[float, float] | None:
        """Of a number, or of a range that is written low..high or given as a pair."""
        value = self.values.get(name)
        parts = (
            value.split("..", 1) if isinstance(value, str) else value if isinstance(value, tuple | list) else [value]
        )
        if isinstance(value, str) and value.endswith("%"):
            parts = [str(part).rstrip("% ") + "%" for part in parts]
        ends = [replace(self, values={name: part}).number(name, most) or 0.0 for part in parts if part is not None]
        if len(ends) > 2 or ends != sorted(ends):
            raise self.invalid(f"the {name.replace('_', ' ')} {value} is no range. Write low..high.")
        return (ends[0], ends[-1]) if ends else None

    def probability(self, name: str = "failure_probability") -> tuple[float, float] | None:
        """Its lowest and highest value. It is given as such, or as the share of time under repair."""
        given, up, down = self.ends(name, 1), self.ends("mtbf"), self.ends("mttr")
        if given is not None or name != "failure_probability" or (up is None and down is None):
            return given
        if up is None or down is None or not up[0] + down[0] > 0 or math.isinf(down[1]):
            raise self.invalid("give both mtbf and mttr, in one unit and not both zero.")
        return down[0] / (up[1] + down[0]), down[1] / (up[0] + down[1])

    def _parsed(self, name: str, written: str) -> float:
        text = re.sub(r"[\s'’]", "", unicodedata.normalize("NFKC", written)).replace("−", "-")
        text, power = text.removesuffix("%"), -2 * text.endswith("%")
        marks = re.findall("[.,]", text)
        decimal = marks[-1] if marks and marks.count(marks[-1]) == 1 else None
        if len(marks) == 1 and re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", text):
            if self.decimal_mark is None:
                raise self.invalid(
                    f"the {name} {written} could have decimals or thousands. Write it so that it is plain."
                )
            decimal = decimal if decimal == self.decimal_mark else None
        whole, _, fraction = text.rpartition(decimal) if decimal else (text, "", "")
        grouped = re.fullmatch(r"[-+]?\d{1,3}([.,]\d{3})+", whole)
        plain = (re.sub("[.,]", "", whole) if grouped else whole) + (f".{fraction}" if decimal else "")
        if not re.fullmatch(r"(?i)[-+]?((\d++\.?\d*+|\.\d+)(e[-+]?\d{1,4})?|inf)", plain):
            raise self.invalid(f"the {name.replace('_', ' ')} '{written}' is not a number. Write it without a unit.")
        digits, _, exponent = plain.lower().partition("e")
        return (
            math.inf * float(digits[:-3] + "1") if "inf" in digits else float(f"{digits}e{int(exponent or 0) + power}")
        )

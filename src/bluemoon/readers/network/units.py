"""The units that operators write beside rates, times, lengths and shares."""

from __future__ import annotations

import functools
import re
from typing import NamedTuple


class Unit(NamedTuple):
    """`size` is in the base unit of its kind. It is None for a word that may be a unit, but is not known."""

    name: str
    size: float | None


BITS, HOURS = Unit("bit/s", 1.0), Unit("hours", 1.0)
KIND_OF = {
    **dict.fromkeys(("capacity", "demand"), "rate"),
    **dict.fromkeys(("mtbf", "mttr"), "time"),
    **dict.fromkeys(("failure_probability", "direction_failure_probability", "availability"), "share"),
    **dict.fromkeys(("target_probability", "target_availability"), "share"),
    "length": "length",
}
_YEAR = 365.25 * 24
_WORDS = {
    "time": {
        Unit("seconds", 1 / 3600): "s sec secs second seconds",
        Unit("minutes", 1 / 60): "min mins minute minutes",
        HOURS: "h hr hrs hour hours",
        Unit("days", 24.0): "d day days",
        Unit("weeks", 168.0): "w wk wks week weeks",
        Unit("months", _YEAR / 12): "mo month months",
        Unit("years", _YEAR): "a y yr yrs year years",
    },
    "length": {
        Unit("m", 1e-3): "m meter meters metre metres",
        Unit("km", 1.0): "km kilometer kilometers kilometre kilometres",
        Unit("miles", 1.609344): "mi mile miles",
    },
    "share": {Unit("%", 1e-2): "% pct percent percentage", Unit("ppm", 1e-6): "ppm"},
}
_PREFIXES = {"": 0, "k": 3, "m": 6, "g": 9, "t": 12}
_RATE = re.compile(
    r"(?i)(k(?:ilo)?|m(?:ega?)?|g(?:iga?)?|t(?:era)?|)(bits?|bytes?|b|)(ps|(?:/|per|)s(?:ec(?:ond)?)?|e|)"
)


@functools.lru_cache(1024)
def unit_of(text: str, kind: str | None) -> Unit | None:
    """None if the text is no unit of that kind."""
    text = re.sub(r"^(?i:in)[\s_]+|[\s_.-]", "", text)
    if kind != "rate":
        return next((unit for unit, words in _WORDS.get(kind or "", {}).items() if text.lower() in words.split()), None)
    if not (found := _RATE.fullmatch(text)) or not (found[1] or (found[2] and found[3].lower() not in ("", "e"))):
        return None
    # In a title that is all capitals, GBPS means bits as it usually does.
    is_bytes = found[2].lower().startswith("byte") or (found[2] == "B" and not found[3].isupper())
    prefix = found[1][:1].lower()
    name = f"{prefix if prefix == 'k' else prefix.upper()}{'B' if is_bytes else 'bit'}/s"
    return Unit(name, 10.0 ** _PREFIXES[prefix] * (8 if is_bytes else 1))


def split_unit(text: str, kind: str | None) -> tuple[str, Unit | None]:
    """A cell as its number and its unit. A SONET or SDH line rate, such as OC-192, is both."""
    if text[:1].isdigit() and text[-1].isdigit():
        return text, None
    if kind == "rate" and (line := re.fullmatch(r"(?i)(oc|stm)[ -]?(\d{1,4})c?", text)):
        return f"{int(line[2]) * (5184 if line[1].lower() == 'oc' else 15552)}e-2", Unit("Mbit/s", 1e6)
    found = re.search(r"(?<=[\d.,])\s?([^\W\d][^\d]{0,24}|%)$", text[-40:])
    unit = unit_of(found[1], kind) if found else None
    return (text[: -len(found[0])], unit) if found and unit else (text, None)

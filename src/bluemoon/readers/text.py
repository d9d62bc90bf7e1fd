"""The one place where a user's file becomes text."""

from __future__ import annotations

import codecs
import re
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

from bluemoon.errors import InvalidInputError, Position, UnsupportedError, suggestion

MOST_BYTES = 64 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Source:
    """Text with the name to blame in messages. An option's text has no line numbers."""

    name: str
    text: str
    numbered: bool = True

    @cached_property
    def _lines(self) -> list[str]:
        return self.text.split("\n")

    def position(self, line: int, column: int) -> Position:
        return Position(self.name, line if self.numbered else 0, column, self._lines[min(line, len(self._lines)) - 1])


def read_source(path: str | PathLike[str]) -> Source:
    file = Path(path)
    try:
        with file.open("rb") as stream:
            data = stream.read(MOST_BYTES + 1)
    except FileNotFoundError:
        nearby = [other.name for other in file.parent.glob(f"*{file.suffix}")] if file.suffix.isascii() else []
        hint = suggestion(file.name, nearby) if file.suffix else ""
        raise InvalidInputError(f"there is no such file.{hint}", Position(str(path))) from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InvalidInputError(f"cannot be read: {cause}.", Position(str(path))) from None
    if len(data) > MOST_BYTES:
        raise UnsupportedError(f"files above {MOST_BYTES >> 20} MB are not supported.", Position(str(path)))
    text = re.sub("\r+\n|\r", "\n", _decode(data, str(path)))
    return Source(str(path), text.lstrip("\ufeff").rstrip("\x1a\0"))


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding:
            raise InvalidInputError(f"is not valid {encoding}. Save it as UTF-8.", Position(name)) from None
        # The languages are ASCII, so a legacy code page can only touch comments and quoted names.
        return data.decode("cp1252", errors="replace")

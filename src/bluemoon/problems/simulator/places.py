"""Where in a user's code something happens."""

from __future__ import annotations

import inspect
import itertools
import linecache
import traceback
from types import CodeType, FrameType

from bluemoon.errors import Position

_LIBRARIES = ("bluemoon.", "numpy.", "scipy.")
_MOST_KNOWN = 100_000
# By the identity of the code, which is kept alive here, and the instruction. An empty name is that of a library.
_known: dict[tuple[int, int], tuple[str, bool, CodeType]] = {}


def _described(frame: FrameType) -> tuple[str, bool, CodeType]:
    code = frame.f_code
    line, _, column, _ = next(itertools.islice(code.co_positions(), frame.f_lasti // 2, None))
    # It must be the same in a worker, where a function may have lost the name of its file.
    name = "" if _is_library(frame) else f"{code.co_name} line {line}:{(column or 0) + 1}"
    if len(_known) > _MOST_KNOWN:
        _known.clear()
    found = _known[id(code), frame.f_lasti] = name, bool(code.co_flags & inspect.CO_GENERATOR), code
    return found


def _is_library(frame: FrameType) -> bool:
    return str(frame.f_globals.get("__name__")).startswith(_LIBRARIES)


def place_of(frame: FrameType | None, past_libraries: bool = True) -> str:
    """The first of the user's lines from this frame up. A helper function also has the line that has called it.

    Without `past_libraries`, a library's frame has the empty place.
    """
    while frame is not None:
        name, is_generator, _ = _known.get((id(frame.f_code), frame.f_lasti)) or _described(frame)
        frame = frame.f_back
        if name:
            if is_generator or frame is None:
                return name
            caller = (_known.get((id(frame.f_code), frame.f_lasti)) or _described(frame))[0]
            return f"{name} from {caller}" if caller else name
        if not past_libraries:
            return ""
    return "the simulator"


def position_of(error: BaseException) -> Position | None:
    """The last of the user's lines on its way. SimPy raises a copy of an error, with the first as its cause."""
    while type(error.__cause__) is type(error) and error.__cause__ is not None:
        error = error.__cause__
    lines = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not _is_library(frame) and "site-packages" not in frame.f_code.co_filename
    ]
    return Position(*lines[-1], 0, linecache.getline(*lines[-1]).rstrip()) if lines else None

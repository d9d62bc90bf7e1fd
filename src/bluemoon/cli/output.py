"""Where results, progress and errors go, and the exit status that they add up to."""

from __future__ import annotations

import os
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from bluemoon import results
from bluemoon.errors import InvalidInputError, Position
from bluemoon.report import data, terminal
from bluemoon.results import Bounds, Result, results_in

INVALID, OUT_OF_TIME, INTERRUPTED = 2, 3, 130
_QUIET_SECONDS = 0.3


def complain(message: object) -> None:
    print(terminal.printable(f"error: {message}"), file=sys.stderr)


class Output:
    def __init__(self, as_json: bool, csv: Path | None, inputs: Iterable[Path | None]) -> None:
        self.results: list[Result | Bounds] = []
        self._as_json = as_json
        self._csv = csv
        self._line_shown = False
        if csv is not None:
            _check_writable(csv, inputs)

    @property
    def wants_progress(self) -> bool:
        return sys.stderr.isatty() and os.environ.get("TERM") != "dumb"

    def progress(self, so_far: Result) -> None:
        if so_far.seconds >= _QUIET_SECONDS:
            line = f"{so_far.seconds:5.1f} s  {terminal.figures(so_far)}  {so_far.runs:,} runs  {so_far.property}"
            print(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_shown = True

    def add(self, answer: Result | Bounds) -> None:
        self._clear()
        error = results_in(answer)[0].error
        if error is not None and all(error != earlier.error for earlier in results_in(self.results)):
            complain(error)
        if not self._as_json:
            print(("\n" if self.results else "") + repr(answer), flush=True)
        self.results.append(answer)

    def add_all(self, together: results.Results) -> None:
        self._clear()
        if not self._as_json:
            print(together, flush=True)
        self.results += together

    def finish(self) -> None:
        """Called however the run ends, so that answers already found are not lost."""
        self._clear()
        if self._as_json and self.results:
            print(data.as_json(self.results), flush=True)
        if self._csv is not None and self.results:
            try:
                self._csv.write_text(data.as_csv(self.results), encoding="utf-8")
            except OSError as error:
                raise InvalidInputError(f"cannot be written: {error.strerror}.", Position(str(self._csv))) from None

    def exit_status(self) -> int:
        if any(results.INTERRUPTED in result.warnings for result in results_in(self.results)):
            return INTERRUPTED
        if any(result.error is not None for result in results_in(self.results)):
            return INVALID
        return 0 if all(result.status == "converged" for result in results_in(self.results)) else OUT_OF_TIME

    def _clear(self) -> None:
        if self._line_shown:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
            self._line_shown = False


def _check_writable(file: Path, inputs: Iterable[Path | None]) -> None:
    """Before the run, not after it."""
    position = Position(str(file))
    if file.exists() and any(other is not None and other.exists() and file.samefile(other) for other in inputs):
        raise InvalidInputError("is an input of this run, and would be overwritten. Choose another name.", position)
    if file.is_dir() or not file.parent.is_dir() or not os.access(file if file.exists() else file.parent, os.W_OK):
        raise InvalidInputError("cannot be written. Check that its folder exists and is writable.", position)

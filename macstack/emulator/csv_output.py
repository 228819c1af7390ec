"""A CSV file, or standard output, that a run writes row by row."""

import sys
import time
from collections.abc import Callable
from pathlib import Path

from macstack.errors import MacstackError
from macstack.files import StrPath
from macstack.links.broken_pipe import reader_has_gone
from macstack.text import reason

# In real time, rows would take minutes to fill a buffer, so standard output is flushed this often.
FLUSH_INTERVAL = 0.1  # seconds


class CsvOutput:
    """A write that fails ends the output, not the run, and is kept in `problem`.

    It is no problem if the reader of standard output goes, as in `--trace - | head`. That calls
    `on_reader_gone`, which may stop the run. `title` is what messages call the output.
    """

    def __init__(
        self, path: StrPath, title: str, header: str, on_reader_gone: Callable[[], None]
    ) -> None:
        self.problem = ""
        self._name = f"{title} {path}"
        self._is_stdout = path == "-"
        self._on_reader_gone = on_reader_gone
        self._ended = False
        self._next_flush = 0.0
        try:
            target = sys.stdout.fileno() if self._is_stdout else Path(path)
            self._file = open(target, "w", newline="", closefd=not self._is_stdout)  # noqa: SIM115
        except OSError as error:
            raise MacstackError(f"cannot write {path}: {reason(error)}") from None
        self.write_row(header)

    def write_row(self, row: str) -> None:
        if self._ended:
            return
        try:
            self._file.write(f"{row}\n")
        except OSError as error:
            self._end_early(error)

    def flush_if_due(self) -> None:
        if self._ended or not self._is_stdout or time.perf_counter() < self._next_flush:
            return
        self._next_flush = time.perf_counter() + FLUSH_INTERVAL
        try:
            self._file.flush()
        except OSError as error:
            self._end_early(error)

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            self._note(error)
        self._ended = True

    def _end_early(self, error: OSError) -> None:
        self._ended = True
        self._note(error)
        if not self.problem:
            self._on_reader_gone()

    def _note(self, error: OSError) -> None:
        if not (self._is_stdout and reader_has_gone(error)):
            self.problem = f"{self._name} is cut short: {reason(error)}"

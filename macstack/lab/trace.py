"""The trace: CSV with the columns `slot,feedback,sender`, a row a slot."""

import sys
from pathlib import Path

from macstack.channel.watcher import Watcher
from macstack.errors import MacstackError
from macstack.lab.files import StrPath
from macstack.text import reason
from macstack.wire.feedback import SYMBOLS, Feedback


class TraceWriter(Watcher):
    """A write that fails ends the trace, not the run, and is kept in `problem`."""

    def __init__(self, path: StrPath) -> None:
        self.problem = ""
        self._path = path
        try:
            target = sys.stdout.fileno() if path == "-" else Path(path)
            self._file = open(target, "w", newline="", closefd=path != "-")  # noqa: SIM115
        except OSError as error:
            raise MacstackError(f"cannot write {path}: {reason(error)}") from None
        self._file.write("slot,feedback,sender\n")

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        if not self.problem:
            try:
                self._file.write(f"{slot},{SYMBOLS[feedback]},{sender or ''}\n")
            except OSError as error:
                self._fail(error)

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            self._fail(error)

    def _fail(self, error: OSError) -> None:
        self.problem = f"the trace {self._path} is cut short: {reason(error)}"

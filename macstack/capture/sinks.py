"""Where a capture goes: a file, which loses nothing, or a live reader, which holds up nothing."""

import asyncio
import os
import stat
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import BinaryIO

from macstack.errors import InputError
from macstack.system.files import is_windows_pipe
from macstack.text import reason

LIVE_BACKLOG = 8 << 20  # bytes that wait for a live reader; about 50,000 slots

# How long closing waits for a live reader to take its backlog, in seconds.
_CLOSE_WAIT = 10
_HURRIED_CLOSE_WAIT = 0.3
_STALLED_WAIT = 1.5
_POLL_EVERY = 0.02

_END = (b"", 0)  # tells the writing thread that no more chunks will come


class Sink:
    missed = 0  # records
    missed_reported = 0  # how many of them a gap record has told the reader of
    problem = ""
    gone = False  # it takes no more

    def write(self, data: bytes, records: int) -> None:
        raise NotImplementedError

    async def close(self, hurried: bool) -> None:
        raise NotImplementedError


def open_sink(path: str | os.PathLike[str]) -> Sink:
    def opener() -> BinaryIO:
        if path == "-":
            return os.fdopen(os.dup(1), "wb", 0)
        return Path(path).open("wb", 0)

    try:
        if path == "-" and sys.stdout.isatty():
            raise InputError("a capture is binary; pipe it to `wireshark -k -i -` or name a file")
        if _is_pipe_or_socket(path):
            return LiveSink(opener)
        return FileSink(opener(), str(path))
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None


def _is_pipe_or_socket(path: str | os.PathLike[str]) -> bool:
    if is_windows_pipe(path):
        return True
    if path == "-":
        mode = os.fstat(1).st_mode
    elif Path(path).exists():
        mode = Path(path).stat().st_mode
    else:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


class FileSink(Sink):
    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file = file
        self._name = name

    def write(self, data: bytes, records: int) -> None:
        try:
            while data and not self.gone:
                written = self._file.write(data)
                data = data[written:]
        except OSError as error:
            self.gone = True
            self.problem = (
                f"the capture {self._name} is cut short: {reason(error)};"
                " it is readable up to the cut"
            )

    async def close(self, hurried: bool) -> None:
        self._file.close()


class LiveSink(Sink):
    """A thread does the opening and writing, since either can block for as long as it likes."""

    def __init__(self, opener: Callable[[], BinaryIO]) -> None:
        self._chunks: SimpleQueue[tuple[bytes, int]] = SimpleQueue()
        # Each counter is changed by one thread only, so none needs a lock.
        self._bytes_in = 0
        self._bytes_out = 0
        self._records_in = 0
        self._records_out = 0
        self._thread = threading.Thread(target=self._write_chunks, args=(opener,), daemon=True)
        self._thread.start()

    def write(self, data: bytes, records: int) -> None:
        if self.gone or self._bytes_in - self._bytes_out > LIVE_BACKLOG:
            self.missed += records
        else:
            self._bytes_in += len(data)
            self._records_in += records
            self._chunks.put((data, records))

    def _write_chunks(self, opener: Callable[[], BinaryIO]) -> None:
        with suppress(OSError), opener() as file:
            for data, records in iter(self._chunks.get, _END):
                rest = memoryview(data)
                while rest:
                    written = file.write(rest[:4096])
                    self._bytes_out += written
                    rest = rest[written:]
                self._records_out += records
        self.gone = True

    async def close(self, hurried: bool) -> None:
        """Give the reader a few seconds for the backlog, as long as it keeps reading."""
        self._chunks.put(_END)
        limit = _HURRIED_CLOSE_WAIT if hurried else _CLOSE_WAIT
        waited = 0.0
        stalled = 0.0
        while self._thread.is_alive() and waited < limit and stalled < _STALLED_WAIT:
            bytes_before = self._bytes_out
            await asyncio.sleep(_POLL_EVERY)
            waited += _POLL_EVERY
            if self._bytes_out == bytes_before:
                stalled += _POLL_EVERY
            else:
                stalled = 0.0
        self.missed += self._records_in - self._records_out

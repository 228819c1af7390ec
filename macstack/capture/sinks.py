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
from macstack.text import reason

LIVE_BACKLOG = 8 << 20  # bytes that wait for a live reader; about 50,000 slots


class Sink:
    missed = 0  # records
    told = 0  # how many of them the reader has been told of
    problem = ""
    gone = False  # it takes no more

    def write(self, data: bytes, records: int) -> None:
        raise NotImplementedError

    async def close(self, hurried: bool) -> None:
        raise NotImplementedError


def open_sink(path: str | os.PathLike[str]) -> Sink:
    def opener() -> BinaryIO:
        return os.fdopen(os.dup(1), "wb", 0) if path == "-" else Path(path).open("wb", 0)

    try:
        if path == "-" and sys.stdout.isatty():
            raise InputError("a capture is binary; pipe it to `wireshark -k -i -` or name a file")
        exists = path == "-" or Path(path).exists()
        mode = os.stat(1 if path == "-" else path).st_mode if exists else 0  # noqa: PTH116
        if stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode):
            return LiveSink(opener)
        return FileSink(opener(), str(path))
    except OSError as error:
        raise InputError(f"cannot write {path}: {reason(error)}") from None


class FileSink(Sink):
    def __init__(self, file: BinaryIO, name: str) -> None:
        self._file, self._name = file, name

    def write(self, data: bytes, records: int) -> None:
        try:
            while data and not self.gone:
                data = data[self._file.write(data) :]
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
        self._bytes_in = self._bytes_out = self._records_in = self._records_out = 0
        self._thread = threading.Thread(target=self._pump, args=(opener,), daemon=True)
        self._thread.start()

    def write(self, data: bytes, records: int) -> None:
        if self.gone or self._bytes_in - self._bytes_out > LIVE_BACKLOG:
            self.missed += records
        else:
            self._bytes_in += len(data)
            self._records_in += records
            self._chunks.put((data, records))

    def _pump(self, opener: Callable[[], BinaryIO]) -> None:
        with suppress(OSError), opener() as file:
            for data, records in iter(self._chunks.get, (b"", 0)):
                rest = memoryview(data)
                while rest:
                    written = file.write(rest[:4096])
                    self._bytes_out += written
                    rest = rest[written:]
                self._records_out += records
        self.gone = True

    async def close(self, hurried: bool) -> None:
        """Give the reader a few seconds for the backlog, as long as it keeps reading."""
        self._chunks.put((b"", 0))
        stalled, read = 0, self._bytes_out
        for _ in range(15 if hurried else 500):
            if not self._thread.is_alive() or stalled == 75:
                break
            await asyncio.sleep(0.02)
            stalled, read = stalled + 1 if read == self._bytes_out else 0, self._bytes_out
        self.missed += self._records_in - self._records_out

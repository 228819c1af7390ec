"""The CSV files that a run writes row by row: the trace, and the packets file."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import BinaryIO

from macstack.core.frames import BROADCAST, Incoming
from macstack.errors import MacstackError
from macstack.protocols.base import SYMBOLS, Feedback
from macstack.sim.traffic import Traffic
from macstack.sim.watcher import Watcher
from macstack.system.files import StrPath, reader_has_gone
from macstack.system.writers import BackgroundWriter, Writer, writer_for
from macstack.text import reason

FLUSH_INTERVAL_S = 0.1
FLUSH_AT = 1024  # rows


class CsvOutput:
    """A write that fails ends the output, not the run, and is kept in `problem`.

    It is no problem if the reader of standard output goes, as in `--trace - | head`. That calls
    `on_reader_gone`, which may stop the run. `title` is what messages call the output.
    `may_block` says whether a slow reader may hold the run up.
    """

    def __init__(
        self,
        path: StrPath,
        title: str,
        header: str,
        on_reader_gone: Callable[[], None],
        may_block: bool,
    ) -> None:
        self._name = f"{title} {path}"
        self._is_stdout = path == "-"
        self._on_reader_gone = on_reader_gone
        self._rows = [header]
        self._flush_at = 0.0
        self._writer = _open(path, may_block)

    @property
    def problem(self) -> str:
        error = self._writer.error
        if not error or self._has_lost_reader:
            return ""
        return f"{self._name} is cut short: {reason(error)}"

    @property
    def _has_lost_reader(self) -> bool:
        error = self._writer.error
        return self._is_stdout and error is not None and reader_has_gone(error)

    def write_row(self, row: str) -> None:
        self._rows.append(row)

    def flush_if_due(self) -> None:
        if len(self._rows) < FLUSH_AT and time.perf_counter() < self._flush_at:
            return
        self._flush_at = time.perf_counter() + FLUSH_INTERVAL_S
        self._flush()
        if self._has_lost_reader:
            self._on_reader_gone()

    async def close(self, is_hurried: Callable[[], bool]) -> None:
        self._flush()
        await self._writer.close(is_hurried)

    def _flush(self) -> None:
        if self._rows:
            self._writer.write(("\n".join(self._rows) + "\n").encode())
            self._rows.clear()


def _open(path: StrPath, may_block: bool) -> Writer:
    def opener() -> BinaryIO:
        if path == "-":
            return open(sys.stdout.fileno(), "wb", 0, closefd=False)
        return Path(path).open("wb", 0)

    try:
        if not may_block and Path(path).is_fifo():
            return BackgroundWriter(opener)
        return writer_for(opener(), may_block)
    except OSError as error:
        raise MacstackError(f"cannot write {path}: {reason(error)}") from None


class TraceWriter(CsvOutput, Watcher):
    def __init__(
        self, path: StrPath, on_reader_gone: Callable[[], None], may_block: bool = True
    ) -> None:
        super().__init__(path, "the trace", "slot,feedback,sender", on_reader_gone, may_block)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self.write_row(f"{slot},{SYMBOLS[feedback]},{sender or ''}")
        self.flush_if_due()


HEADER = "node,destination,arrival,departure,dropped"


class PacketWriter(CsvOutput, Watcher):
    """It has to be made before the first slot."""

    def __init__(
        self,
        path: StrPath,
        traffic: Traffic,
        on_reader_gone: Callable[[], None],
        may_block: bool = True,
    ) -> None:
        super().__init__(path, "the packets file", HEADER, on_reader_gone, may_block)
        self._traffic = traffic
        traffic.on_departure = self._write_delivered
        for node, account in traffic.accounts.items():
            account.on_drop = partial(self._write_undelivered, node)
            # An application can lose packets while the channel still waits for other nodes.
            for why in account.drops.elements():
                self._write_undelivered(node, None, why)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self.flush_if_due()

    async def close(self, is_hurried: Callable[[], bool]) -> None:
        """The packets that are still queued get their rows now."""
        for node, account in self._traffic.accounts.items():
            for arrival in account.queue:
                self._write_undelivered(node, arrival)
            for _ in range(account.queued - len(account.queue)):
                self._write_undelivered(node, None)
        await super().close(is_hurried)

    def _write_delivered(self, packet: Incoming, arrival: int | None, departure: int) -> None:
        destination = "all" if packet.dst == BROADCAST else packet.dst
        known_arrival = "" if arrival is None else arrival
        self.write_row(f"{packet.src},{destination},{known_arrival},{departure},")

    def _write_undelivered(self, node: int, arrival: int | None, reason: str = "") -> None:
        """`arrival` is None for an application's packet, which the channel has never seen."""
        if arrival is None:
            self.write_row(f"{node},,,,{reason}")
        else:
            self.write_row(f"{node},{self._traffic.destination_of(node)},{arrival},,{reason}")

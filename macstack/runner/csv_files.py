"""The CSV files that a run writes row by row: the trace, and the packets file."""

import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

from macstack.core.frames import BROADCAST, Incoming
from macstack.errors import MacstackError
from macstack.protocols.base import SYMBOLS, Feedback
from macstack.sim.traffic import Traffic
from macstack.sim.watcher import Watcher
from macstack.system.files import StrPath, reader_has_gone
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


class TraceWriter(CsvOutput, Watcher):
    def __init__(self, path: StrPath, on_reader_gone: Callable[[], None] = lambda: None) -> None:
        super().__init__(path, "the trace", "slot,feedback,sender", on_reader_gone)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self.write_row(f"{slot},{SYMBOLS[feedback]},{sender or ''}")
        self.flush_if_due()


HEADER = "node,destination,arrival,departure,dropped"


class PacketWriter(CsvOutput, Watcher):
    """It has to be made before the first slot."""

    def __init__(self, path: StrPath, traffic: Traffic, on_reader_gone: Callable[[], None]) -> None:
        super().__init__(path, "the packets file", HEADER, on_reader_gone)
        self._traffic = traffic
        traffic.on_departure = self._write_delivered
        for node, account in traffic.accounts.items():
            account.on_drop = partial(self._write_undelivered, node)
            # An application can lose packets while the channel still waits for other nodes.
            for why in account.drops.elements():
                self._write_undelivered(node, None, why)

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self.flush_if_due()

    def close(self) -> None:
        """The packets that are still queued get their rows now."""
        for node, account in self._traffic.accounts.items():
            for arrival in account.queue:
                self._write_undelivered(node, arrival)
            for _ in range(account.queued - len(account.queue)):
                self._write_undelivered(node, None)
        super().close()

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

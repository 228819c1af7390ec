"""Writes what a channel or a listener sees to any number of sinks, as pcapng."""

import asyncio
import os
import time
from dataclasses import asdict
from typing import Any, Self

from macstack.capture import pcapng
from macstack.capture.records import Kind, Scribe
from macstack.capture.sinks import Sink, open_sink
from macstack.channel.channel import Channel
from macstack.wire.frames import Mode

FLUSH_EVERY = 0.2  # seconds; well within the second that a live reader may wait
FLUSH_AT = 512  # records
EMULATED_SLOT = 1000  # microseconds that a lock-step slot shows as


class Recorder(Scribe):
    """It watches its channel only once it has a sink, so until then it costs nothing."""

    def __init__(self, channel: Channel | None = None) -> None:
        self.sinks: list[Sink] = []
        self._channel = channel
        self._real_time = True
        self._epoch, self._micros = time.time_ns() - time.monotonic_ns(), 0
        self._packets: list[bytes] = []
        self._timer: asyncio.TimerHandle | None = None
        self._main = Sink()

    @classmethod
    def of_channel(cls, channel: Channel, **more: Any) -> Self:
        recorder = cls(channel)
        settings = asdict(channel.network) | {"source": "channel", **more}
        recorder.describe(settings, channel.network.first_slot)
        return recorder

    def describe(self, settings: dict[str, Any], first_slot: int, slot: int = 0) -> None:
        self._real_time = settings["mode"] != Mode.LOCK_STEP
        super().describe(settings, first_slot, slot)

    def open(self, path: str | os.PathLike[str]) -> None:
        """Add the sink that `missed` and `problem` speak of."""
        self._main = open_sink(path)
        self.add(self._main)

    def add(self, sink: Sink) -> None:
        self.flush()
        sink.write(pcapng.PREAMBLE, 0)
        if self._channel:
            self.write(Kind.SETTINGS, 0, self._channel.slot, 0, self.settings)
            sink.write(self._packets.pop(), 1)
        self.sinks.append(sink)
        if not self._timer:
            self._tick()
            if self._channel:
                self._channel.watchers.append(self)

    @property
    def missed(self) -> int:
        return self._main.missed

    @property
    def problem(self) -> str:
        return self._main.problem

    def write(self, kind: int, mark: int, slot: int, node: int, body: bytes) -> None:
        if self._real_time:
            self._micros = (self._epoch + time.monotonic_ns()) // 1000
        elif slot * EMULATED_SLOT > self._micros:
            self._micros = slot * EMULATED_SLOT
        self._packets.append(pcapng.packet(self._micros, kind, mark, self.number(slot), node, body))
        if len(self._packets) >= FLUSH_AT:
            self.flush()

    def flush(self) -> None:
        if not self._packets:
            return
        data, records = b"".join(self._packets), len(self._packets)
        self._packets.clear()
        for sink in self.sinks:
            missed = sink.missed
            gap = pcapng.gap_before(data, missed) if missed != sink.told else b""
            sink.write(gap + data, records)
            if sink.missed == missed:
                sink.told = missed
        self.sinks = [sink for sink in self.sinks if not sink.gone or sink is self._main]

    def _tick(self) -> None:
        self.flush()
        self._timer = asyncio.get_running_loop().call_later(FLUSH_EVERY, self._tick)

    async def close(self, hurried: bool) -> None:
        if self._timer:
            self._timer.cancel()
        self.flush()
        await asyncio.gather(*(sink.close(hurried) for sink in self.sinks))

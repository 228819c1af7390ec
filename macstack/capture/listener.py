"""Works out slots and feedback from the frames on a line, for those who are not the channel."""

from typing import Any

from macstack.capture.records import Scribe
from macstack.channel.watcher import Mark
from macstack.wire import frames as wire
from macstack.wire.feedback import COLLISION, IDLE, unpack_history
from macstack.wire.frames import SLOT_MASK, Beacon, Data, Frame, Mode


class Listener:
    """A transmission is held back until a beacon has told what became of it."""

    def __init__(self, scribe: Scribe, node: int = 0) -> None:
        self._scribe, self._node = scribe, node
        self._beacon: Beacon | None = None
        self._slot = 0
        self._welcome: dict[str, Any] = {}
        self._held: list[Data] = []
        self._early: list[Frame] = []  # before the first beacon, nobody knows the time

    def hear(self, frame: Frame) -> None:
        if type(frame) is wire.Welcome:
            self._welcome = {"protocol": frame.name.decode(errors="replace"), "seed": frame.seed}
        if type(frame) is Beacon:
            self._on_beacon(frame)
        if not self._beacon and len(self._early) < 64:
            self._early.append(frame)
        elif type(frame) is Data and self._beacon and frame.slot == self._beacon.slot:
            if frame not in self._held[:16]:  # not its echo, or the answer to a repeated beacon
                self._held.append(frame)
        else:
            self._show_early()
            self._show(frame, Mark.LATE if type(frame) is Data and self._beacon else Mark.CONTROL)
        if len(self._held) > wire.MAX_NODES:
            self.finish()

    def finish(self) -> None:
        self._show_early()
        self._release(Mark.CONTROL)

    def _on_beacon(self, beacon: Beacon) -> None:
        before, self._beacon = self._beacon, beacon
        gap = beacon.slot - before.slot & SLOT_MASK if before else 0
        if not before or gap > SLOT_MASK // 2:
            self._release(Mark.CONTROL)
            mode = beacon.mode if beacon.mode <= Mode.BUS else Mode.REAL_TIME
            protocol = wire.protocol_name(beacon.protocol)
            source = f"node {self._node}" if self._node else "listener"
            settings = {"nodes": beacon.nodes, "protocol": protocol, "mode": mode, "source": source}
            self._scribe.describe(settings | self._welcome, beacon.slot - self._slot, self._slot)
            return
        known = min(gap, 4 * len(beacon.history))
        if known < gap:
            self._release(Mark.CONTROL)
            self._slot += gap - known
        for feedback in unpack_history(beacon.history, known) if known else ():
            sender = 0
            if feedback in (IDLE, COLLISION):
                self._release(Mark.LATE if feedback is IDLE else Mark.COLLIDED)
            else:
                shared = beacon.mode == Mode.BUS and gap == 1
                sender = beacon.ack_node if shared else self._held[0].src if self._held else 0
                self._release(Mark.SUCCESS)
            self._scribe.on_slot(self._slot, feedback, sender)
            self._slot += 1

    def _release(self, mark: Mark) -> None:
        for data in self._held:
            self._show(data, mark)
        self._held.clear()

    def _show_early(self) -> None:
        for frame in self._early:
            self._show(frame, Mark.CONTROL)
        self._early.clear()

    def _show(self, frame: Frame, mark: Mark) -> None:
        node = frame.src if type(frame) is Data else self._node
        damaged = type(frame) is wire.Damaged
        self._scribe.on_frame(self._slot, node, frame, Mark.DAMAGED if damaged else mark)

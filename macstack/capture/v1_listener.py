"""Works out slots and feedback from the frames on a link or a bus of wire version 1."""

from typing import Any

from macstack.capture.records import RecordWriter, heard_as
from macstack.core import frames as v2
from macstack.core.frames import HIDES_COLLISIONS, SLOT_MASK, Damaged, protocol_name
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import Beacon, Data
from macstack.lockstep.history import unpack_history
from macstack.protocols.base import COLLISION, IDLE, MAX_NODES, Feedback
from macstack.sim.network import Mode
from macstack.sim.watcher import Mark

_MAX_EARLY = 64  # frames that wait for the first beacon
_MAX_COMPARED = 16  # held transmissions that a new one is compared with


class V1Listener:
    """A transmission is held back until a beacon has told what became of it."""

    def __init__(self, writer: RecordWriter, node: int = 0) -> None:
        self._writer = writer
        self._node = node
        self._beacon: Beacon | None = None
        self._slot = 0
        self._welcome_settings: dict[str, Any] = {}
        self._held: list[Data] = []
        self._early: list[Frame] = []  # Before the first beacon, the slot is not known.

    def hear(self, frame: Frame) -> None:
        if type(frame) is wire.Welcome:
            protocol = frame.name.decode(errors="replace")
            self._welcome_settings = {"protocol": protocol, "seed": frame.seed}
        if type(frame) is Beacon:
            self._on_beacon(frame)
        if not self._beacon and len(self._early) < _MAX_EARLY:
            self._early.append(frame)
        elif type(frame) is Data and self._beacon and frame.slot == self._beacon.slot:
            self._hold(frame)
        else:
            is_late = type(frame) is Data and self._beacon is not None
            self._write_early()
            self._write(frame, Mark.LATE if is_late else Mark.CONTROL)

    def finish(self) -> None:
        self._write_early()
        self._write_held(Mark.CONTROL)

    def _hold(self, data: Data) -> None:
        # An echo, or the answer to a repeated beacon, is the same transmission again.
        if data not in self._held[:_MAX_COMPARED]:
            self._held.append(data)
        if len(self._held) > MAX_NODES:
            self.finish()

    def _on_beacon(self, beacon: Beacon) -> None:
        previous = self._beacon
        self._beacon = beacon
        elapsed = (beacon.slot - previous.slot) & SLOT_MASK if previous else 0
        went_back = elapsed > SLOT_MASK // 2
        if not previous or went_back:
            self._start_run(beacon)
            return
        known = min(elapsed, 4 * len(beacon.history))
        if known < elapsed:
            self._write_held(Mark.CONTROL)
            self._slot += elapsed - known
        if not known:
            return
        # On a bus, the beacon that follows a success acknowledges its sender.
        names_sender = beacon.mode == Mode.BUS and elapsed == 1
        for feedback in unpack_history(beacon.history, known):
            self._end_slot(feedback, beacon.ack_node if names_sender else None)

    def _start_run(self, beacon: Beacon) -> None:
        self._write_held(Mark.CONTROL)
        mode = beacon.mode & ~HIDES_COLLISIONS
        settings = {
            "nodes": beacon.nodes,
            "protocol": protocol_name(beacon.protocol),
            "mode": mode if mode <= Mode.BUS else Mode.REAL_TIME,
            "collisions": heard_as(beacon.mode),
            "source": f"node {self._node}" if self._node else "listener",
        }
        first_slot = beacon.slot - self._slot
        self._writer.describe(settings | self._welcome_settings, first_slot, self._slot)

    def _end_slot(self, feedback: Feedback, acknowledged: int | None) -> None:
        sender = 0
        if feedback is IDLE:
            self._write_held(Mark.LATE)
        elif feedback is COLLISION:
            self._write_held(Mark.COLLIDED)
        else:
            if acknowledged is not None:
                sender = acknowledged
            elif self._held:
                sender = self._held[0].src
            self._write_held(Mark.SUCCESS)
        self._writer.on_slot(self._slot, feedback, sender)
        self._slot += 1

    def _write_held(self, mark: Mark) -> None:
        for data in self._held:
            self._write(data, mark)
        self._held.clear()

    def _write_early(self) -> None:
        for frame in self._early:
            self._write(frame, Mark.CONTROL)
        self._early.clear()

    def _write(self, frame: Frame, mark: Mark) -> None:
        node = frame.src if type(frame) is Data else self._node
        if type(frame) is Damaged:
            mark = Mark.DAMAGED
        elif type(frame) is v2.Data:
            mark = Mark.REFUSED
        self._writer.on_frame(self._slot, node, frame, mark)

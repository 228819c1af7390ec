"""What one packet of a capture holds. docs/capture.md specifies it; this is format 1."""

import json
import struct
from enum import IntEnum
from typing import Any, NamedTuple

from macstack.channel.watcher import Mark, Watcher
from macstack.wire.codec import pack
from macstack.wire.feedback import Feedback
from macstack.wire.frames import SLOT_MASK, Frame, Mode, protocol_code

FORMAT = 1
HEADER = struct.Struct("<BBBIH")  # format, kind, mark, slot, node
NETWORK = struct.Struct("<HB")  # the body of a feedback record: nodes, protocol


class Kind(IntEnum):
    FRAME = 1  # the body is a frame with its CRC, the mark says what became of it
    FEEDBACK = 2  # the mark is the feedback, the node is the sender
    SETTINGS = 3  # the body is JSON
    GAP = 4  # the body counts the records that a slow live reader has missed so far


class Record(NamedTuple):
    time: float
    kind: int
    mark: int
    slot: int
    node: int
    body: bytes

    def settings(self) -> dict[str, Any]:
        try:
            found = json.loads(self.body)
        except (ValueError, RecursionError):
            return {}
        return found if isinstance(found, dict) else {}


_FRAME, _FEEDBACK = int(Kind.FRAME), int(Kind.FEEDBACK)


class Scribe(Watcher):
    """Turns what it watches into records, and leaves it to `write` where they go."""

    settings = b""
    _network = b""
    _first_slot = 0

    def write(self, kind: int, mark: int, slot: int, node: int, body: bytes) -> None:
        raise NotImplementedError

    def describe(self, settings: dict[str, Any], first_slot: int, slot: int = 0) -> None:
        """Give at least `nodes`, `protocol` and `mode`, and the wire number of slot 0."""
        mode = Mode(settings["mode"]).name.lower().replace("_", "-")
        self.settings = json.dumps(settings | {"mode": mode}, default=str).encode()
        self._network = NETWORK.pack(settings["nodes"], protocol_code(settings["protocol"]))
        self._first_slot = first_slot
        self.write(Kind.SETTINGS, 0, slot, 0, self.settings)

    def number(self, slot: int) -> int:
        return self._first_slot + slot & SLOT_MASK

    def on_frame(self, slot: int, node: int, frame: Frame, mark: Mark) -> None:
        self.write(_FRAME, mark, slot, node, pack(frame))

    def on_slot(self, slot: int, feedback: Feedback, sender: int) -> None:
        self.write(_FEEDBACK, feedback, slot, sender, self._network)

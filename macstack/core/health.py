"""Names what is wrong with a line."""

import logging
import re

from macstack.text import count, duration, printable

_TEXT = re.compile(r"[\t\n\r\x1b\x20-\x7e\xa0-\uffff]{3,}")


def is_text(data: bytes) -> bool:
    """No frame passes for text, since its head is a control code."""
    try:
        return bool(_TEXT.fullmatch(data.decode()))
    except UnicodeDecodeError:
        return False


def quote(text: bytes) -> str:
    """The last line, or its end."""
    last_line = text.strip().rpartition(b"\n")[2]
    return f'"{printable(last_line[-60:])}"'


log = logging.getLogger("macstack")

# A driver that switches on or off can make a byte or two. Frames that overlap leave at least
# the 11 of the shortest Data of version 2, less the zeros among them.
MAX_STRAY_BYTES = 8
UNREADABLE_RUN = 16  # garbled slots with no success between them; recovery takes 3 at most
COLLISION_FREE = ("cima", "cima-last", "tdma")  # also soon after a fault
ADVICE = "check the baud rates, that no id is used twice, and that --guard is long enough"


class BusHealth:
    """Each finding is logged when it is made, since a channel may run for days."""

    def __init__(self, protocol: str) -> None:
        self._protocol = protocol
        self._findings: dict[str, str] = {}  # by subject
        self.junk = 0  # bytes in this slot that are neither frames nor text
        self.garbled_slots = 0
        self._text: tuple[bytes, int] | None = None  # in this slot, and after which node
        self._texts = 0
        self._was_garbled = False  # the slot before
        self._unreadable_run = 0

    @property
    def is_garbled(self) -> bool:
        """Whether this slot has more junk than stray bytes can explain."""
        return self.junk > MAX_STRAY_BYTES

    def hear_junk(self, raw: bytes, after: int) -> None:
        """`after` is the node that has sent a frame in this slot, or 0."""
        if is_text(raw):
            self._text = (raw, after)
        else:
            self.junk += len(raw)

    def _count_text(self, raw: bytes, after: int) -> None:
        self._texts += 1
        # Three, because a piece of a garbled frame can be text by chance.
        if self._texts >= 3:
            where = f", after a frame of node {after}" if after else ""
            self.note(
                "text",
                f"a device prints text on the bus{where} ({quote(raw)}). It destroys any frame"
                " that it overlaps: send debug output to another port",
            )

    def end_slot(self, success: bool) -> None:
        if self.is_garbled:
            self.garbled_slots += 1
        # Text in or after a garbled slot may be the rest of a payload.
        elif self._text and not self._was_garbled:
            self._count_text(*self._text)
        self._was_garbled = self.is_garbled
        self._text = None
        if success:
            self._unreadable_run = 0
        elif self.is_garbled:
            self._unreadable_run += 1
        if self._unreadable_run == UNREADABLE_RUN:
            run = count(UNREADABLE_RUN, "slot")
            self.note("unreadable", f"{run} held garbled bytes, with no packet between: {ADVICE}")
        self.forget_junk()

    def forget_junk(self) -> None:
        self.junk = 0

    def note_same_id(self, node: int) -> None:
        self.note(f"id {node}", f"two devices have the id {node}: give each its own")

    def note_garbled_answers(self, node: int) -> None:
        self.note(
            f"id {node}",
            f"every answer of node {node} arrives damaged: two devices may have that id, or its"
            " baud rate or its wiring is wrong",
        )

    def note_late_driver(self, node: int, guard: float) -> None:
        self.note(
            "driver",
            f"node {node} is heard only if it waits before it answers: the channel's driver is"
            f" released too late; try --guard {duration(guard)}",
        )

    def warnings(self, slots: int) -> list[str]:
        """For the report of a run of this many slots."""
        is_often_garbled = self.garbled_slots > slots / 10 and self._protocol in COLLISION_FREE
        if is_often_garbled and not self._findings:
            return [f"{count(self.garbled_slots, 'slot')} held garbled bytes: {ADVICE}"]
        return list(self._findings.values())

    def note(self, subject: str, finding: str) -> None:
        """Only the first finding about a subject is kept."""
        if subject not in self._findings:
            self._findings[subject] = finding
            log.warning("%s", finding)

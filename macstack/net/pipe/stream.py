"""A confirmed byte stream in each direction between two pipes. No I/O, and no clock.

The network keeps a sender's packets in order, but can lose any of them. So the input goes out in
numbered chunks, the other end names those that are missing, and they are sent again (selective
repeat). A chunk is confirmed only when it has been written to the other end's output. That
makes a slow reader slow the sender, and lets the sender know that the copy is whole.
"""

from collections import deque
from zlib import crc32

from macstack.errors import MacstackError
from macstack.net.pipe.segments import LAYOUTS, Abort, Chunk, End, Open, Progress, Segment

WINDOW = 128  # the most chunks that may be unconfirmed
NUMBERS = 1 << 16  # a chunk's number wraps on the wire

# The driver ticks while this end has nothing on its way.
LONGEST_PAUSE = 8  # ticks between two reports of progress; the pause doubles from 1
SILENT_AFTER = 120  # ticks without a segment from the other end
FAREWELLS = 5  # reports that all is complete, if the other end never says the same


def _unwrap(number: int, base: int) -> int:
    """The first count from `base` on that has this number on the wire."""
    return base + (number - base) % NUMBERS


class Sender:
    """Keeps each chunk of the input until the other end has written it."""

    def __init__(self) -> None:
        self.ended = False
        self.sent = 0  # how many have gone out at least once
        self._confirmed = 0
        self._unconfirmed: deque[Chunk | End] = deque()
        self._to_repeat: set[int] = set()
        self._crc = 0

    @property
    def has_room(self) -> bool:
        return len(self._unconfirmed) < WINDOW

    @property
    def is_complete(self) -> bool:
        return self.ended and not self._unconfirmed

    def add(self, data: bytes) -> None:
        """Take the next piece of the input. An empty one ends it."""
        number = (self._confirmed + len(self._unconfirmed)) % NUMBERS
        self._crc = crc32(data, self._crc)
        self._unconfirmed.append(Chunk(number, data) if data else End(number, self._crc))
        self.ended = not data

    def next_chunk(self) -> Chunk | End | None:
        if self._to_repeat:
            number = min(self._to_repeat)
            self._to_repeat.remove(number)
        elif self.sent < self._confirmed + len(self._unconfirmed):
            number = self.sent
            self.sent += 1
        else:
            return None
        return self._unconfirmed[number - self._confirmed]

    def confirm(self, progress: Progress) -> None:
        written = _unwrap(progress.written, self._confirmed)
        if written > self.sent:
            return
        for _ in range(written - self._confirmed):
            self._unconfirmed.popleft()
        self._confirmed = written
        wanted = self._to_repeat | {written + offset for offset in progress.missing}
        self._to_repeat = {number for number in wanted if written <= number < self.sent}


class Receiver:
    """Puts the chunks in order, and knows which are missing."""

    def __init__(self) -> None:
        self.ended = False
        self.written = 0  # how many have reached the output
        self._in_order = 0  # how many have been handed on for it
        self._announced = 0  # how many the other end is known to have sent
        self._early: dict[int, Chunk | End] = {}
        self._crc = 0

    @property
    def is_complete(self) -> bool:
        return self.ended and self.written == self._in_order

    def expect(self, number: int) -> bool:
        """Learn that all chunks before `number` have been sent. Returns whether some were lost."""
        sent = _unwrap(number, self.written)
        if not self._announced < sent <= self.written + WINDOW:
            return False
        self._announced = sent
        return True

    def take(self, chunk: Chunk | End) -> list[bytes]:
        """The pieces that can be written now. An empty one is the end."""
        number = _unwrap(chunk.number, self._in_order)
        if number < self.written + WINDOW and not self.ended:
            self._early[number] = chunk
            self._announced = max(self._announced, number + 1)
        pieces = []
        while self._in_order in self._early:
            pieces.append(self._release(self._early.pop(self._in_order)))
            self._in_order += 1
        return pieces

    def missing(self) -> bytes:
        numbers = range(self._in_order, self._announced)
        return bytes(number - self.written for number in numbers if number not in self._early)

    def _release(self, chunk: Chunk | End) -> bytes:
        if isinstance(chunk, Chunk):
            self._crc = crc32(chunk.data, self._crc)
            return chunk.data
        if chunk.crc != self._crc:
            raise MacstackError("the copy is not what was sent: do two nodes have the same id?")
        self.ended = True
        return b""


class Stream:
    """One end. `run` is a random number other than 0, and `peer` names the other end in errors.

    The ends first pair up: each waits until its own `run` comes back. After that neither pairs
    with anybody else, so the halves of two runs can never make one copy.
    """

    def __init__(self, run: int, peer: int, max_payload: int) -> None:
        self.sender = Sender()
        self.receiver = Receiver()
        self.chunk_size = max_payload - LAYOUTS[Chunk].size
        self.paired = False
        self.peer_is_complete = False
        self._run = run
        self._peer = peer
        self._peer_run = 0
        self._max_missing = max_payload - LAYOUTS[Progress].size
        self._open_due = True
        self._progress_due = False
        self._reported = 0  # `written`, as the other end was last told
        self._farewells_left = FAREWELLS
        self._pause = 1
        self._quiet_ticks = 0  # since this end last sent
        self._silent_ticks = 0  # since the other end did

    @property
    def is_complete(self) -> bool:
        """Whether both copies are known to be whole."""
        return self.sender.is_complete and self.receiver.is_complete

    @property
    def is_closed(self) -> bool:
        """Whether it is complete, and has done what it can to tell the other end."""
        return not self._farewells_left

    def next_segment(self) -> Segment | None:
        segment: Segment | None = None
        if self._open_due:
            self._open_due = False
            segment = Open(self._run, self._peer_run, self.paired)
        elif self.paired and self._progress_due:
            segment = self._report()
        elif self.paired and (segment := self.sender.next_chunk()):
            self._pause = 1
        if segment:
            self._quiet_ticks = 0
        return segment

    def receive(self, segment: Segment) -> list[bytes]:
        """The pieces to write to the output. Call `wrote` when that is done."""
        self._silent_ticks = 0
        if isinstance(segment, Open):
            self._on_open(segment)
        elif not self.paired:
            pass  # meant for an earlier run, or sent again later
        elif isinstance(segment, Progress):
            self._on_progress(segment)
        elif isinstance(segment, Abort):
            self.peer_gone(f"gave up: {segment.text.decode(errors='replace')}")
        else:
            self._pause = 1
            self._progress_due |= self.receiver.expect(segment.number)
            return self.receiver.take(segment)
        return []

    def wrote(self, pieces: int) -> None:
        self.receiver.written += pieces
        if self.receiver.is_complete or self.receiver.written - self._reported >= WINDOW // 4:
            self._progress_due = True

    def tick(self) -> None:
        self._quiet_ticks += 1
        if self._quiet_ticks >= self._pause:
            self._open_due |= not self.paired
            self._progress_due |= self.paired
            self._pause = 1 if self.is_complete else min(2 * self._pause, LONGEST_PAUSE)
        self._silent_ticks += 1
        if self._silent_ticks > SILENT_AFTER:
            self.peer_gone("stopped answering before the transfer was complete")

    def peer_gone(self, how: str) -> None:
        """Raises, unless the transfer is complete or has not begun."""
        if self.is_complete:
            self._farewells_left = 0
        elif self.paired:
            raise MacstackError(f"node {self._peer} {how}")

    def peer_restarted(self) -> None:
        self.peer_gone("was restarted before the transfer was complete")

    def _on_open(self, segment: Open) -> None:
        if self.paired and segment.run != self._peer_run:
            self.peer_restarted()
            return
        self._peer_run = segment.run
        self.paired |= segment.heard == self._run
        self._open_due |= not segment.paired

    def _on_progress(self, progress: Progress) -> None:
        was_complete = self.is_complete
        self.sender.confirm(progress)
        self._progress_due |= self.receiver.expect(progress.sent)
        if self.is_complete and not was_complete:
            self._progress_due = True
        if self.is_complete and progress.complete:
            self.peer_is_complete = True
            has_said_so = self._farewells_left < FAREWELLS
            self._farewells_left = 0 if has_said_so else 1

    def _report(self) -> Progress:
        self._progress_due = False
        self._reported = self.receiver.written
        if self.is_complete and self._farewells_left:
            self._farewells_left -= 1
        return Progress(
            complete=self.is_complete,
            sent=self.sender.sent % NUMBERS,
            written=self.receiver.written % NUMBERS,
            missing=self.receiver.missing()[: self._max_missing],
        )

"""What two pipes send each other, as the payloads of packets. docs/pipes.md has the rules."""

from typing import NamedTuple

from macstack.core.layout import U8, U16, U32, Layout, Rest


class Open(NamedTuple):
    """Introduces a run of a pipe by a random number, and names the run that it has heard."""

    run: U32
    heard: U32
    paired: U8  # 1 once the sender has seen its own number come back


class Chunk(NamedTuple):
    """A piece of the input."""

    number: U16
    data: Rest


class End(NamedTuple):
    """Follows the last chunk, and takes a number as a chunk does."""

    number: U16
    crc: U32  # of the whole input


class Progress(NamedTuple):
    """How far the sender has come, in both directions."""

    complete: U8  # 1 once both copies are whole
    sent: U16  # the number of its next chunk
    written: U16  # the number of the first chunk that it has not written to its output
    missing: Rest  # a byte for each chunk to be sent again: its number less `written`


class Abort(NamedTuple):
    """The sender gives up."""

    text: Rest


Segment = Open | Chunk | End | Progress | Abort

LAYOUTS: dict[type, Layout] = {
    kind: Layout(kind, head) for head, kind in enumerate((Open, Chunk, End, Progress, Abort), 1)
}
_BY_HEAD = {layout.head: layout for layout in LAYOUTS.values()}
MIN_PAYLOAD = max(layout.size for layout in LAYOUTS.values())


def pack(segment: Segment) -> bytes:
    return LAYOUTS[type(segment)].pack(segment)


def unpack(payload: bytes) -> Segment | None:
    layout = _BY_HEAD.get(payload[:1])
    if layout is None or len(payload) < layout.size:
        return None
    segment: Segment = layout.unpack(payload)
    return segment

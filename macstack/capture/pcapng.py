"""Writing pcapng, with link type 252: each packet names the dissector that reads it."""

import struct

from macstack.capture.records import FORMAT, HEADER, Kind

LINK_TYPE = 252
SECTION, INTERFACE, PACKET = 0x0A0D0D0A, 1, 6
BYTE_ORDER_MARK = 0x1A2B3C4D
TAG_DISSECTOR = 12
DISSECTOR = b"macstack"

_TAGS = struct.pack(">HH8sHH", TAG_DISSECTOR, len(DISSECTOR), DISSECTOR, 0, 0)
_PACKET_HEAD = struct.Struct(f"<7I{len(_TAGS)}s{HEADER.format[1:]}")
_FIXED = len(_TAGS) + HEADER.size


def _block(kind: int, body: bytes) -> bytes:
    length = struct.pack("<I", len(body) + 12)
    return struct.pack("<I", kind) + length + body + length


def _name_option(code: int) -> bytes:
    return struct.pack("<HH8sI", code, len(DISSECTOR), DISSECTOR, 0)


# Option 4 names the application and option 2 the interface. Times are in microseconds.
PREAMBLE = _block(SECTION, struct.pack("<IHHq", BYTE_ORDER_MARK, 1, 0, -1) + _name_option(4))
PREAMBLE += _block(INTERFACE, struct.pack("<HHI", LINK_TYPE, 0, 0xFFFF) + _name_option(2))


def packet(micros: int, kind: int, mark: int, slot: int, node: int, body: bytes) -> bytes:
    size = _FIXED + len(body)
    padding = -size % 4
    length = 32 + size + padding
    high, low = divmod(micros, 1 << 32)
    head = _PACKET_HEAD.pack(
        PACKET, length, 0, high, low, size, size, _TAGS, FORMAT, kind, mark, slot, node
    )
    return head + body + (length << 8 * padding).to_bytes(padding + 4, "little")


def gap_before(packets: bytes, missed: int) -> bytes:
    """A gap record with the time and slot of the first of these packets."""
    _, _, _, high, low, *_, slot, _ = _PACKET_HEAD.unpack_from(packets)
    return packet(high << 32 | low, Kind.GAP, 0, slot, 0, missed.to_bytes(8, "little"))

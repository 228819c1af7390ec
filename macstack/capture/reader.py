"""Streams the records of a capture: pcapng or pcap, gzipped or not, or raw serial bytes."""

import gzip
import io
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

from macstack.capture import pcapng
from macstack.capture.listener import Listener
from macstack.capture.records import FORMAT, HEADER, Record, Scribe
from macstack.errors import InputError
from macstack.text import count, reason
from macstack.wire.codec import Decoder
from macstack.wire.frames import Damaged

MAX_BLOCK = 1 << 20
SNIFF = 1 << 16  # a raw dump has a good frame within this many bytes
FOREIGN = 1000  # and a capture a packet of ours within this many packets
_PCAP = {0xA1B2C3D4: 1e-6, 0xA1B23C4D: 1e-9}

_Packet = tuple[float, int, bytes]  # time, link type, bytes


class Capture:
    """Iterate once. Afterwards `cut` says if the file ended in the middle of a packet."""

    def __init__(self, path: str) -> None:
        self.path, self.cut = path, ""

    def __iter__(self) -> Iterator[Record]:
        self._count = 0
        try:
            with ExitStack() as stack:
                file = sys.stdin.buffer if self.path == "-" else Path(self.path).open("rb")  # noqa: SIM115
                self._file: io.BufferedIOBase = stack.enter_context(file)  # type: ignore[assignment]
                if self._file.peek(2)[:2] == b"\x1f\x8b":  # type: ignore[attr-defined]
                    self._file = stack.enter_context(gzip.GzipFile(fileobj=self._file))
                for record in self._records():
                    self._count += 1
                    yield record
        except EOFError:
            whole = count(self._count, "record")
            self.cut = f"{self.path} is cut short; it was read up to the cut, after {whole}"
        except (struct.error, zlib.error, gzip.BadGzipFile, IndexError):
            raise self._refusal(f"is damaged after {count(self._count, 'record')}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {reason(error)}") from None
        if not self._count:
            raise self._refusal("is cut short before its first record" if self.cut else "")

    def _refusal(self, why: str = "") -> InputError:
        return InputError(f"{self.path} {why or 'holds no macstack frames'}")

    def _read(self, size: int, may_end: bool = False) -> bytes:
        if not 0 <= size <= MAX_BLOCK:
            raise self._refusal(f"is damaged: a block claims to be {size:,} bytes long")
        data = self._file.read(size)
        if len(data) < size and (data or not may_end):
            raise EOFError
        return data

    def _records(self) -> Iterator[Record]:
        magic = self._file.read(4)
        if int.from_bytes(magic) == pcapng.SECTION:
            return self._ours(self._pcapng(magic))
        for order in "<>":
            if len(magic) == 4 and (unit := _PCAP.get(struct.unpack(order + "I", magic)[0])):
                return self._ours(self._pcap(order, unit))
        return self._raw(magic + self._file.read(SNIFF))

    def _ours(self, packets: Iterator[_Packet]) -> Iterator[Record]:
        for number, (time, link_type, data) in enumerate(packets):
            body = _strip_tags(data) if link_type == pcapng.LINK_TYPE else b""
            if len(body) >= HEADER.size:
                format, *header = HEADER.unpack_from(body)
                if format != FORMAT:
                    raise self._refusal(f"has capture format {format}; upgrade macstack to read it")
                yield Record._make((time, *header, body[HEADER.size :]))
            elif number > FOREIGN and not self._count:
                raise self._refusal()

    def _pcap(self, order: str, unit: float) -> Iterator[_Packet]:
        link_type = struct.unpack(order + "16xI", self._read(20))[0]
        while head := self._read(16, may_end=True):
            seconds, fraction, size, _ = struct.unpack(order + "4I", head)
            yield seconds + fraction * unit, link_type, self._read(size)

    def _pcapng(self, start: bytes) -> Iterator[_Packet]:
        order, interfaces = "<", list[tuple[int, float]]()
        head = start + self._read(8)
        while head:
            if int.from_bytes(head[:4]) == pcapng.SECTION:
                order = ">" if int.from_bytes(head[8:]) == pcapng.BYTE_ORDER_MARK else "<"
                interfaces = []
            kind, length = struct.unpack_from(order + "II", head)
            if length < 12 or length > MAX_BLOCK:
                raise self._refusal(f"is damaged: a block claims to be {length:,} bytes long")
            body = head[8:] + self._read(length - 12)
            if body[-4:] != head[4:8]:
                raise self._refusal(f"is damaged after {count(self._count, 'record')}")
            if kind == pcapng.INTERFACE and len(interfaces) < FOREIGN:
                link_type = struct.unpack_from(order + "H", body)[0]
                interfaces.append((link_type, _time_unit(body[8:-4], order)))
            elif kind == pcapng.PACKET:
                interface, high, low, size = struct.unpack_from(order + "4I", body)
                link_type, unit = interfaces[interface]
                yield (high << 32 | low) * unit, link_type, body[20 : 20 + size]
            head = self._read(12, may_end=True)

    def _raw(self, data: bytes) -> Iterator[Record]:
        if all(type(frame) is Damaged for frame in Decoder().feed(data)):
            raise self._refusal("is neither a capture nor a dump of macstack frames")
        decoder, collector = Decoder(), _Collector()
        listener = Listener(collector)
        while data:
            for frame in decoder.feed(data):
                listener.hear(frame)
                yield from collector.take()
            data = self._file.read1(SNIFF)
        listener.finish()
        yield from collector.take()


def _strip_tags(data: bytes) -> bytes:
    """What follows the tags of an exported PDU, if they name our dissector."""
    offset, ours = 0, False
    while offset + 4 <= len(data):
        tag, size = struct.unpack_from(">HH", data, offset)
        offset += 4 + size
        if not tag:
            return data[offset:] if ours else b""
        if tag == pcapng.TAG_DISSECTOR:
            ours = data[offset - size : offset].rstrip(b"\0") == pcapng.DISSECTOR
    return b""


def _time_unit(options: bytes, order: str) -> float:
    while len(options) > 4:
        code, size = struct.unpack_from(order + "HH", options)
        if code == 9:  # if_tsresol: a negative power of 10, or with the top bit of 2
            return float((2 if options[4] & 0x80 else 10) ** -(options[4] & 0x7F))
        options = options[4 + size + -size % 4 :]
    return 1e-6


class _Collector(Scribe):
    """The records that a live listener would have written. A raw dump has no times."""

    def __init__(self) -> None:
        self._records: list[Record] = []

    def write(self, kind: int, mark: int, slot: int, node: int, body: bytes) -> None:
        self._records.append(Record(0.0, kind, mark, self.number(slot), node, body))

    def take(self) -> list[Record]:
        records, self._records = self._records, []
        return records

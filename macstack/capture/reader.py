"""Streams the records of a capture: pcapng or pcap, gzipped or not, or raw serial bytes."""

import gzip
import io
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import cast

from macstack.capture import pcapng
from macstack.capture.containers import DamagedFile, Packet, Stream, read_packets
from macstack.capture.listener import Listener
from macstack.capture.records import FORMAT, HEADER, Record, RecordWriter
from macstack.core.frames import Damaged
from macstack.errors import InputError
from macstack.lockstep.codec import Decoder
from macstack.text import count, reason

RAW_SAMPLE = 1 << 16  # a raw dump has a good frame within this many bytes

_GZIP_MAGIC = b"\x1f\x8b"
_OTHER_COMPRESSORS = {
    b"\x28\xb5\x2f\xfd": "zstd",
    b"\x04\x22\x4d\x18": "lz4",
    b"\xfd7zXZ\0": "xz",
    b"BZh": "bzip2",
}


class Capture:
    """Iterate once. Afterwards the attributes say what could not be read."""

    def __init__(self, path: str) -> None:
        self.path = path
        self.is_cut = False  # the file ends in the middle of a packet
        self.foreign = 0  # packets of other protocols
        self.shortened = 0  # records that lack the end of their body
        self.unreadable = 0  # packets that may be ours, and have no header that can be read
        self._records_read = 0
        self._other_format: int | None = None

    def __iter__(self) -> Iterator[Record]:
        try:
            with ExitStack() as stack:
                for record in self._read_records(self._open(stack)):
                    self._records_read += 1
                    yield record
        except EOFError:
            self.is_cut = True
        except DamagedFile as error:
            raise self._refusal(f"is damaged {self._position()}: {error}") from None
        except (struct.error, zlib.error, gzip.BadGzipFile):
            raise self._refusal(f"is damaged {self._position()}") from None
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {reason(error)}") from None
        if not self._records_read:
            raise self._refusal(self._why_empty())

    def losses(self) -> list[str]:
        """A sentence for each way in which whole records were lost."""
        losses = []
        if self.is_cut:
            losses.append(
                f"{self.path} is cut short; it was read up to the cut, {self._position()}"
            )
        if self.unreadable:
            packets = count(self.unreadable, "packet")
            losses.append(f"{packets} had no readable header: cut, altered, or of a later format")
        return losses

    def remarks(self) -> list[str]:
        """A sentence for each flaw that lost no whole record."""
        if not self.shortened:
            return []
        return [f"a snap length or a chop has shortened {count(self.shortened, 'packet')}"]

    def _position(self) -> str:
        return f"after {count(self._records_read, 'record')}"

    def _refusal(self, why: str) -> InputError:
        return InputError(f"{self.path} {why}")

    def _why_empty(self) -> str:
        if self._other_format is not None:
            return f"has capture format {self._other_format}; upgrade macstack to read it"
        if self.unreadable:
            return (
                "holds no macstack frames that can be read: a snap length or a chop has cut"
                f" the headers of {count(self.unreadable, 'packet')}"
            )
        if self.is_cut:
            return "is cut short before its first record"
        return "holds no macstack frames"

    def _open(self, stack: ExitStack) -> Stream:
        file = sys.stdin.buffer if self.path == "-" else Path(self.path).open("rb")  # noqa: SIM115
        buffered = cast(io.BufferedReader, stack.enter_context(file))
        if buffered.peek(2).startswith(_GZIP_MAGIC):
            return Stream(stack.enter_context(gzip.GzipFile(fileobj=buffered)))
        return Stream(buffered)

    def _read_records(self, stream: Stream) -> Iterator[Record]:
        packets = read_packets(stream)
        if packets is None:
            self._check_raw(stream.peek(RAW_SAMPLE))
            return _read_raw(stream)
        return filter(None, map(self._parse, packets))

    def _parse(self, packet: Packet) -> Record | None:
        if packet.link_type != pcapng.LINK_TYPE:
            self.foreign += 1
            return None
        missing = max(0, packet.length - len(packet.data))
        dissector, content = _split_tags(packet.data)
        tags_were_cut = missing and not dissector
        if dissector != pcapng.DISSECTOR and not tags_were_cut:
            self.foreign += 1
            return None
        if tags_were_cut or len(content) < HEADER.size:
            self.unreadable += 1
            return None
        version, kind, mark, slot, node = HEADER.unpack_from(content)
        if version != FORMAT:
            self.unreadable += 1
            if not missing:  # A chop can move any byte to the place of the format.
                self._other_format = version
            return None
        if missing:
            self.shortened += 1
        body = content[HEADER.size :]
        return Record(packet.time, kind, mark, slot, node, body, packet.interface, missing)

    def _check_raw(self, sample: bytes) -> None:
        # Compressed data can hold stretches of the original, which would pass for frames.
        for magic, tool in _OTHER_COMPRESSORS.items():
            if sample.startswith(magic):
                raise self._refusal(
                    f"is compressed with {tool}; pipe it in with `{tool} -dc FILE`,"
                    " and give - as the file"
                )
        if all(type(frame) is Damaged for frame in Decoder().feed(sample)):
            raise self._refusal(
                "is neither a capture nor a dump of macstack frames;"
                " if Wireshark opens it, convert it with `editcap -F pcapng FILE NEW`"
            )


def _split_tags(data: bytes) -> tuple[bytes, bytes]:
    """The name of an exported PDU's dissector, and what follows its tags. Either can be empty."""
    if data.startswith(pcapng.TAGS):  # This is nearly every packet, so it is worth a short cut.
        return pcapng.DISSECTOR, data[len(pcapng.TAGS) :]
    dissector = b""
    offset = 0
    while offset + 4 <= len(data):
        tag, size = struct.unpack_from(">HH", data, offset)
        value = data[offset + 4 : offset + 4 + size]
        offset += 4 + size
        if tag == pcapng.TAG_END:
            return dissector, data[offset:]
        if tag == pcapng.TAG_DISSECTOR and len(value) == size:
            dissector = value.rstrip(b"\0")
    return dissector, b""


def _read_raw(stream: Stream) -> Iterator[Record]:
    decoder = Decoder()
    collector = _RecordCollector()
    listener = Listener(collector)
    while data := stream.read_some():
        for frame in decoder.feed(data):
            listener.hear(frame)
            yield from collector.take()
    listener.finish()
    yield from collector.take()
    if decoder.framing.pending:
        raise EOFError


class _RecordCollector(RecordWriter):
    """The records that a live listener would have written. A raw dump has no times."""

    def __init__(self) -> None:
        self._records: list[Record] = []

    def write(self, kind: int, mark: int, slot: int, node: int, body: bytes) -> None:
        self._records.append(Record(0.0, kind, mark, self.wire_slot(slot), node, body))

    def take(self) -> list[Record]:
        records = self._records
        self._records = []
        return records

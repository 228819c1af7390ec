"""A record as a JSON object, and as a line for people."""

from typing import Any

from macstack.capture.records import Kind, Record
from macstack.channel.watcher import Mark
from macstack.text import printable
from macstack.wire import frames as wire
from macstack.wire.codec import unpack
from macstack.wire.feedback import LAST, SYMBOLS, unpack_history
from macstack.wire.pattern import serial_of

_TEXT = ("protocols", "name", "text")
_MARKS = {int(mark): mark.name.lower() for mark in Mark}
_MEANING = ("idle", "success", "collision", "success")


def as_object(record: Record) -> dict[str, Any]:
    head = {"time": round(record.time, 6), "slot": record.slot}
    if record.kind == Kind.FEEDBACK:
        feedback = {"feedback": SYMBOLS[record.mark & 3], "last": record.mark == LAST}
        return head | {"type": "feedback", **feedback, "sender": record.node or None}
    if record.kind == Kind.SETTINGS:
        return head | {"type": "settings", "settings": record.settings()}
    if record.kind == Kind.GAP:
        return head | {"type": "gap", "missed": int.from_bytes(record.body[:8], "little")}
    if record.kind != Kind.FRAME:
        return head | {"type": "unknown"}
    frame = unpack(record.body)
    fields = {name: _plain(name, value) for name, value in frame._asdict().items()}
    mark = _MARKS.get(record.mark, "unknown")
    kind = type(frame).__name__.lower()
    return head | {"type": kind, "link": record.node or None, "mark": mark, "frame": fields}


def _plain(name: str, value: int | str | bytes) -> int | str:
    if not isinstance(value, bytes):
        return value
    if name == "history":
        return "".join(f.symbol for f in unpack_history(value, 4 * len(value))) if value else ""
    return value.decode(errors="backslashreplace") if name in _TEXT else value.hex()


def as_line(record: Record) -> str:
    entry = as_object(record)
    return printable(f"{record.slot:>8}  {entry['type']:<9} {_details(record, entry)}")


def _details(record: Record, entry: dict[str, Any]) -> str:
    match entry["type"]:
        case "feedback":
            sender = f" from node {record.node}" if record.node else ""
            return f"{entry['feedback']} {_MEANING[record.mark & 3]}{sender}"
        case "settings":
            return _pairs(entry["settings"])
        case "gap":
            return f"the reader has missed {entry['missed']:,} records so far"
        case "unknown":
            return f"a record of kind {record.kind}"
    fields, link = entry["frame"], f"  (node {record.node}'s link)" if record.node else ""
    frame = unpack(record.body)
    if type(frame) is wire.Damaged:
        return f"{len(frame.raw)} bytes that are no frame: {_quote(frame.raw)}{link}"
    if type(frame) is wire.Data or type(frame) is wire.Relay:
        dst = "all" if frame.dst == wire.BROADCAST else frame.dst
        test = frame.flags & wire.FLAG_TEST
        payload = f"test packet {serial_of(frame.payload)}" if test else _quote(frame.payload)
        mark = "" if record.mark in (Mark.CONTROL, Mark.SUCCESS) else f"  [{entry['mark']}]"
        return f"{frame.src} > {dst}  seq {frame.seq}  {len(frame.payload)} bytes  {payload}{mark}"
    if "history" in fields:
        fields["history"] = fields["history"][-16:]
    return _pairs({k: v for k, v in fields.items() if k not in ("nonce", "proof")}) + link


def _pairs(fields: dict[str, Any]) -> str:
    return " ".join(f"{key}={value}" for key, value in fields.items() if value not in (None, []))


def _quote(data: bytes) -> str:
    return repr(data[:24])[1:] + ("..." if len(data) > 24 else "")

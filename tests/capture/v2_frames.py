"""Frames of wire version 2 in few words, and what a listener makes of them."""

from macstack.capture.listener import Listener
from macstack.capture.records import Record, RecordWriter
from macstack.core import frames as v2
from macstack.core.frames import protocol_code


def announce(slot, nodes=4, protocol="cima", network=0):
    return v2.Announce(slot, nodes, protocol_code(protocol), 256, 0, 10, 0, network)


def beacon(slot, history="0", winner=0, receipt=0, network=0):
    """`history` is the newest feedback, oldest first."""
    bits = int(history.replace("e", "2"), 4)
    return v2.Beacon(slot % 65536, bits, winner, receipt, 0, network)


def data(slot, src, dst=2, seq=0, network=0):
    return v2.Data(0, slot % 16, 0, src, dst, 7, seq, b"hi", network)


class _Collector(RecordWriter):
    """Its clock counts the frames that have been heard."""

    def __init__(self):
        self.records = []
        self.heard = 0

    def now(self):
        return self.heard

    def write(self, kind, mark, slot, node, body):
        time = self.date or self.heard
        self.records.append(Record(time, kind, mark, self.wire_slot(slot), node, body))


def listen(frames, **options):
    collector = _Collector()
    listener = Listener(collector, **options)
    for frame in frames:
        collector.heard += 1
        listener.hear(frame)
    listener.finish()
    return collector.records

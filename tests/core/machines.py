"""The station and the hub on a clock that is only a number, with no event loop."""

from macstack.core import frames as v2
from macstack.core.framing import Cobs
from macstack.core.hub import Hub
from macstack.core.machine import Notice, Port
from macstack.core.slots import HubSettings, Slots
from macstack.core.station import Station
from macstack.lockstep.codec import Decoder, encode
from macstack.protocols.registry import ProtocolChoice, referees_copy

BAUD = 115_200
BYTE_S = 10 / BAUD


class Driven:
    """`sent` has the time and the frame of all that it has written, and `outputs` the rest."""

    def __init__(self, machine):
        self.machine, self.now, self.sent, self.outputs = machine, 0.0, [], []
        self.plug_in()

    def plug_in(self):
        self.machine.link_opened(Port("the line", Cobs(), BAUD), self.now)

    def poll(self):
        """Returns the frames that it writes."""
        frames = []
        while outputs := self.machine.poll(self.now):
            self.outputs += [output for output in outputs if type(output) is not bytes]
            frames += Decoder().feed(b"".join(out for out in outputs if type(out) is bytes))
        self.sent += [(self.now, frame) for frame in frames]
        return frames

    def hear(self, *frames, after=b""):
        self.machine.receive(encode(frames) + after, self.now)
        return self.poll()

    def wait(self, seconds):
        """Returns the frames that it writes meanwhile."""
        end = self.now + seconds
        frames = self.poll()
        while self.machine.deadline is not None and self.machine.deadline <= end:
            frames += self.time_out()
        self.now = end
        return frames

    def time_out(self):
        assert self.machine.deadline > self.now
        self.now = self.machine.deadline
        return self.poll()

    def notices(self):
        return [output.text for output in self.outputs if type(output) is Notice]


def station(id=1, network=0, persist=False):
    return Driven(Station(ProtocolChoice(id), 7, network, persist))


def hub(own_id=0, protocol="cima", **settings):
    """It has listened for another hub, and is idle."""
    settings = HubSettings(nodes=4, protocol=v2.protocol_code(protocol), **settings)
    own_node = Station(ProtocolChoice(own_id), boot=7) if own_id else None
    driven = Driven(Hub(Slots(settings, referees_copy(protocol, 4, False)), own_node))
    driven.time_out()
    return driven


def of_unknown_kind(head, network=0):
    return v2.Foreign(v2.with_crc(bytes([head]) + b"of a later release", network))

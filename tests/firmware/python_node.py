"""The Python node with the calls of a ScriptedNode, so that one script can drive either."""

from macstack.core.framing import Cobs
from macstack.core.machine import Outgoing, Port, Received
from macstack.core.station import Station
from macstack.lockstep.both_wires import BothWires
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent import AgentStation


class PythonNode:
    """Its clock stands still, so it answers only if the guard is 0."""

    def __init__(self, id, boot, network, is_deployed=False):
        self.packets = []  # (src, dst, payload) of all that its application has received
        self.sent = b""  # the bytes of the latest call
        station = (Station if is_deployed else AgentStation)(ProtocolChoice(id), boot, network)
        self.queue = station.outbox.packets
        self._node = station if is_deployed else BothWires(station)
        self._node.link_opened(Port("the script", Cobs()), now=0)

    def hear_bytes(self, data):
        self._node.receive(data, now=0)
        outputs = self._node.poll(now=0)
        self.sent = b"".join(output for output in outputs if type(output) is bytes)
        packets = [output.packet for output in outputs if type(output) is Received]
        self.packets += [(packet.src, packet.dst, packet.payload) for packet in packets]

    def send(self, dst, payload):
        self._node.send(Outgoing(dst, payload))

"""The Python node with the calls of a ScriptedNode, so that one script can drive either."""

import asyncio

from macstack.core.outbox import Outgoing
from macstack.net.driver import NodeDriver, new_client
from macstack.net.links.link import SerialOptions
from macstack.net.links.stream import SerialLink


class PythonNode:
    """It needs a running event loop, and answers at once only if the guard is 0."""

    def __init__(self, id, boot, network):
        self.packets = []  # (src, dst, payload) of all that its application has received
        self.sent = b""  # the bytes of the latest call
        self.client = new_client(id, network=network)
        self.client.agent.outbox.boot = boot
        self.client.agent.v2_outbox.restart(boot)
        self.client.deliver_to(self._deliver)
        driver = NodeDriver(self.client, "")
        driver._link_ended = asyncio.get_running_loop().create_future()
        self._link = SerialLink("", driver, SerialOptions())
        self._link.connection_made(self)

    def hear_bytes(self, data):
        self.sent = b""
        self._link.data_received(data)

    def send(self, dst, payload):
        self.client.send(Outgoing(dst, payload))

    def write(self, data):
        """The link takes this object for its transport."""
        self.sent += data

    def _deliver(self, packet):
        self.packets.append((packet.src, packet.dst, packet.payload))

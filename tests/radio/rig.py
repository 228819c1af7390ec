"""Radios in simulated time. Programs use `macstack.hub` and `macstack.join` on their ports."""

import asyncio
from collections import defaultdict

from macstack.core.kiss import KISS_DATA, Kiss, kiss_message
from macstack.core.machine import airtime
from macstack.net.links.kiss import KissLink
from macstack.net.links.link import serial_link
from macstack.sim.air import Air, AirSettings
from tests.hub.rig import HUB, Net, now
from tests.support import frame_on_air


class Modem(asyncio.Transport):
    """A packet radio behind a KISS modem."""

    def __init__(self, air, port, link):
        super().__init__()
        self._air, self._port, self._link = air, port, link
        air.listeners[port] = self.hear
        link.connection_made(self)

    def write(self, data):
        for frame in Kiss().messages(data):
            self._air.send(self._port, frame)

    def hear(self, frame):
        self._link.data_received(kiss_message(KISS_DATA, frame))

    def get_write_buffer_size(self):
        return 0

    def abort(self):
        self._air.listeners.pop(self._port, None)
        self._link.connection_lost(None)


class TransparentRadio(Modem):
    """As an E32: it sends what has come from its UART once that pauses, or fills a piece."""

    PIECE = 58
    BAUD = 9600
    CHUNK = 8  # bytes that the receiving UART hands over at a time
    _input_until = _output_until = 0

    def write(self, data):
        loop = asyncio.get_running_loop()
        for start in range(0, len(data), self.PIECE):
            piece = bytes(data[start : start + self.PIECE])
            self._input_until = max(now(), self._input_until) + airtime(len(piece), self.BAUD)
            pause = airtime(3, self.BAUD)
            loop.call_at(self._input_until + pause, self._air.send, self._port, piece)

    def hear(self, piece):
        for start in range(0, len(piece), self.CHUNK):
            chunk = piece[start : start + self.CHUNK]
            self._output_until = max(now(), self._output_until) + airtime(len(chunk), self.BAUD)
            asyncio.get_running_loop().call_at(self._output_until, self._link.data_received, chunk)


class Radios(Net):
    """`on_air` has the time, the port and the bytes of all that a radio was given to send."""

    def __init__(self, is_transparent=False, rate=9600, **settings):
        self.air = Air(AirSettings(rate, **settings))
        self.on_air = []
        self.missed_by_hub = []
        self.inboxes = defaultdict(list)
        self._is_transparent = is_transparent
        self._transports = {}
        self._send = self.air.send
        self.air.send = self._spy
        self.air.on_miss = self._note_miss
        Net.current = self

    def _spy(self, port, data):
        self.on_air.append((now(), port, data))
        self._send(port, data)

    def _note_miss(self, port, data):
        if port == HUB:
            self.missed_by_hub.append(data)

    def url(self, port):
        return f"sim://{port}" if self._is_transparent else f"kiss:sim://{port}"

    def hub(self, **settings):
        if self._is_transparent:
            settings |= {"collisions": "silent", "baud": TransparentRadio.BAUD}
        return super().hub(**settings)

    @property
    def sent(self):
        return [(time, port, frame_on_air(data)) for time, port, data in self.on_air]

    async def open_link(self, url, receiver, options):
        port = int(url.rpartition("/")[2])
        link = (serial_link if self._is_transparent else KissLink)(url, receiver, options)
        radio = TransparentRadio if self._is_transparent else Modem
        self._transports[port] = radio(self.air, port, link)
        return link

"""A transparent radio, such as an E32, in place of a simulation's packet radio."""

from macstack.core.kiss import KISS_DATA, Kiss, kiss_message
from macstack.core.machine import airtime
from macstack.virtual.port import Port

BAUD = 9600
PIECE = 58
CHUNK = 8  # bytes that the receiving UART hands over at a time


class TransparentRadio(Port):
    """It sends what has come from its UART once that pauses, or fills a piece."""

    def __init__(self, simulation, latency):
        super().__init__(simulation._medium, turnaround_s=0, latency_s=latency)
        self.is_packet_radio = False
        self.baud = BAUD
        self._input_until = self._output_until = 0

    def write(self, data):
        for start in range(0, len(data), PIECE):
            piece = data[start : start + PIECE]
            self._input_until = max(self._clock.now, self._input_until) + airtime(len(piece), BAUD)
            pause = airtime(3, BAUD)
            self._clock.call_at(
                self._input_until + pause, super().write, kiss_message(KISS_DATA, piece)
            )

    def hear(self, data):
        [piece] = Kiss().messages(data)
        for start in range(0, len(piece), CHUNK):
            chunk = piece[start : start + CHUNK]
            self._output_until = max(self._clock.now, self._output_until) + airtime(
                len(chunk), BAUD
            )
            self._clock.call_at(self._output_until, super().hear, chunk)

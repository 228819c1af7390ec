"""A Python node that stands in for the C firmware, where that cannot be built or booted."""

import os
import socket
import threading
import time
from contextlib import suppress
from typing import Self

from macstack.core.framing import Cobs
from macstack.core.machine import Port
from macstack.errors import MacstackError
from macstack.lockstep.both_wires import BothWires
from macstack.net.driver import random_boot_id
from macstack.net.links.sockets import READ_SIZE
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent import AgentStation

_CLOSE_CHECK = 0.05  # seconds
_SHORTEST_WAIT = 1e-4  # a timeout of 0 would make the socket non-blocking


class PythonDevice:
    """It has the members of a `Device`. Its `port` is a socket that pyserial opens as a port."""

    def __init__(self, id: int) -> None:
        self._id = id
        self._node = self._boot()
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(_CLOSE_CHECK)
        self._is_closed = False
        self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        self.pid = os.getpid()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def reset(self) -> None:
        """Press its reset button."""
        self._node = self._boot()

    def close(self) -> None:
        self._is_closed = True
        self._thread.join()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _boot(self) -> BothWires:
        node = BothWires(AgentStation(ProtocolChoice(self._id), random_boot_id()))
        node.link_opened(Port("the socket", Cobs()), time.perf_counter())
        return node

    def _accept(self) -> None:
        while not self._is_closed:
            with suppress(OSError), self._server.accept()[0] as line:
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._serve(line)

    def _serve(self, line: socket.socket) -> None:
        while not self._is_closed:
            line.settimeout(self._time_to_next_poll())
            with suppress(TimeoutError):
                if not self._read(line):
                    return
            line.settimeout(_CLOSE_CHECK)
            while outputs := self._node.poll(time.perf_counter()):
                line.sendall(b"".join(output for output in outputs if type(output) is bytes))

    def _read(self, line: socket.socket) -> bool:
        """Returns whether the socket is still open."""
        data = line.recv(READ_SIZE)
        with suppress(MacstackError):  # The channel tells why it has refused a node.
            self._node.receive(data, time.perf_counter())
        return bool(data)

    def _time_to_next_poll(self) -> float:
        deadline = self._node.deadline
        if deadline is None:
            return _CLOSE_CHECK
        return min(max(deadline - time.perf_counter(), _SHORTEST_WAIT), _CLOSE_CHECK)

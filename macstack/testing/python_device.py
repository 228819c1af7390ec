"""A Python node that stands in for the C firmware, where that cannot be built or booted."""

import os
import socket
import threading
from contextlib import suppress
from typing import Self

from macstack.errors import MacstackError
from macstack.lockstep.client import Client
from macstack.lockstep.codec import Decoder, encode
from macstack.net.driver import new_client
from macstack.net.links.stream import READ_SIZE

_CLOSE_CHECK = 0.05  # seconds


class PythonDevice:
    """It has the members of a `Device`. Its `port` is a socket that pyserial opens as a port."""

    def __init__(self, id: int) -> None:
        self._id = id
        self._client = self._boot()
        self._server = socket.create_server(("127.0.0.1", 0))
        self._server.settimeout(_CLOSE_CHECK)
        self._is_closed = False
        self.port = f"socket://127.0.0.1:{self._server.getsockname()[1]}"
        self.pid = os.getpid()
        self._thread = threading.Thread(target=self._accept, daemon=True)
        self._thread.start()

    def reset(self) -> None:
        """Press its reset button."""
        self._client = self._boot()

    def close(self) -> None:
        self._is_closed = True
        self._thread.join()
        self._server.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _boot(self) -> Client:
        client = new_client(self._id)
        client.start_link(needs_proof=False)
        return client

    def _accept(self) -> None:
        while not self._is_closed:
            with suppress(OSError), self._server.accept()[0] as line:
                line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                line.settimeout(_CLOSE_CHECK)
                self._serve(line)

    def _serve(self, line: socket.socket) -> None:
        decoder = Decoder()
        while not self._is_closed:
            try:
                data = line.recv(READ_SIZE)
            except TimeoutError:
                continue
            if not data:
                return
            for frame in decoder.feed(data):
                with suppress(MacstackError):  # The channel tells why it has refused a node.
                    if answer := self._client.receive(frame):
                        line.sendall(encode([answer]))

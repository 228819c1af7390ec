"""Streams a run's capture to a client of its control socket, such as Wireshark's extcap."""

import socket
from typing import BinaryIO, cast

from macstack.capture.recorder import Recorder
from macstack.capture.sinks import LiveSink

REQUEST = b"capture"


def tap(recorder: Recorder, client: socket.socket) -> None:
    """The caller may close the socket. It stays open for as long as the capture needs it."""
    client.setblocking(True)
    file = cast(BinaryIO, client.makefile("wb", 0))
    recorder.add(LiveSink(lambda: file))

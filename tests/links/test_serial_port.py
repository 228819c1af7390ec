"""pyserial's URLs, through a real RFC 2217 server on loopback."""

import asyncio
import os
import socket
import threading
from contextlib import closing
from pathlib import Path

import pytest
from serial.rfc2217 import PortManager
from serial.urlhandler.protocol_loop import Serial as Loopback

from macstack import InputError
from macstack.links import Link, SerialOptions, open_link
from macstack.links.pty import Pty

EVERY_BYTE = bytes(range(256))


class Collector(Link):
    def __init__(self):
        super().__init__()
        self.data, self.complete = b"", asyncio.Event()

    def data_received(self, data):
        self.data += data
        if len(self.data) >= len(EVERY_BYTE):
            self.complete.set()


async def round_trip(url, **options):
    await open_link(url, link := Collector(), SerialOptions(**options))
    link.write(EVERY_BYTE)
    await asyncio.wait_for(link.complete.wait(), 10)
    link.close()
    return link.data


async def test_a_port_without_a_descriptor():
    assert await round_trip("loop://") == EVERY_BYTE


async def test_rts_is_raised_only_while_sending():
    events = []

    class Port(Loopback):
        def _update_rts_state(self):
            events.append(self.rts)

    def serve(server):
        with server.accept()[0] as connection, connection.makefile("wb", 0) as writer:
            manager = PortManager(Port("loop://"), writer)
            while data := connection.recv(4096):
                for byte in manager.filter(data):
                    events.append("data")
                    connection.sendall(b"".join(manager.escape(byte)))

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, args=(server,), daemon=True)
        thread.start()
        assert (
            await round_trip(f"rfc2217://127.0.0.1:{server.getsockname()[1]}", rts=True)
            == EVERY_BYTE
        )
        await asyncio.to_thread(thread.join, 10)
    assert events[-259:] == [False, True, *["data"] * 256, False]


async def test_a_port_without_rts_says_so():
    with closing(Pty()) as pty, pytest.raises(InputError, match="no RTS line"):
        await open_link(pty.path, Link(), SerialOptions(rts=True))


@pytest.mark.needs("setpriv")
def test_a_port_without_permission_says_what_to_do(cli):
    with closing(Pty()) as pty:
        Path(pty.path).chmod(0)
        as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        node = cli.start(f"node --id 1 --connect {pty.path}", as_user)
        node.says(f"cannot open {pty.path}: permission denied; join the port's group")
        node.finish(status=2)

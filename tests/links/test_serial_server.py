"""Serial servers and modems on loopback, which come late, are in use, or forget a connection."""

import asyncio
import ctypes
import logging
import socket
import struct
from contextlib import asynccontextmanager, suppress

import pytest

import macstack
from macstack.core.kiss import FEND
from macstack.net.event_loop import background
from macstack.net.links import open_link, serial_server
from macstack.net.links.kiss import NO_CSMA
from macstack.net.links.link import SerialOptions
from macstack.system.pty import Pty

SCHEMES = ["socket://", "kiss:tcp://"]
SO_ATTACH_FILTER = 26


class Server:
    """Its port is known before it listens."""

    def __init__(self, greeting=b"", hangs_up=False, delay_s=0):
        self.clients = []
        self.received = bytearray()
        self._greeting = greeting
        self._hangs_up = hangs_up
        self._delay_s = delay_s
        self._socket = socket.socket()
        self._socket.bind(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._socket.getsockname()[1]}"

    @asynccontextmanager
    async def listening(self):
        server = await asyncio.start_server(self._serve, sock=self._socket)
        try:
            yield self
        finally:
            server.close()
            for client in self.clients:
                client.transport.abort()

    def forget_client(self):
        """As after a power cut, it answers nothing, not even with a reset."""
        drop_all = ctypes.create_string_buffer(struct.pack("HBBI", 6, 0, 0, 0))
        program = struct.pack("HP", 1, ctypes.addressof(drop_all))
        client = self.clients[-1].get_extra_info("socket")
        client.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, program)

    async def _serve(self, reader, writer):
        self.clients.append(writer)
        with suppress(ConnectionError, asyncio.CancelledError):
            await asyncio.sleep(self._delay_s)
            writer.write(self._greeting)
            while not self._hangs_up and (data := await reader.read(4096)):
                self.received += data
        writer.close()


async def until(condition):
    async with asyncio.timeout(60):
        while not condition():
            await asyncio.sleep(0.02)


async def program(role, url):
    async with macstack.hub(url, 2, 1) if role == "hub" else macstack.join(url, 2):
        await asyncio.Future()


@pytest.fixture(autouse=True)
def info(caplog):
    caplog.set_level(logging.INFO, "macstack")


class Deaf:
    def link_opened(self, link): ...
    def data_received(self, data): ...
    def link_closed(self): ...


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_frame_leaves_at_once_and_a_dead_server_is_noticed_within_20_s(scheme):
    async with Server().listening() as server:
        link = await open_link(scheme + server.address, Deaf(), SerialOptions())
        sock = link.transport.get_extra_info("socket")
        names = ["NODELAY", "KEEPIDLE", "KEEPINTVL", "USER_TIMEOUT"]
        is_quick, idle_s, interval_s, timeout_ms = (
            sock.getsockopt(socket.IPPROTO_TCP, getattr(socket, f"TCP_{name}")) for name in names
        )
        link.close()
    assert is_quick and 0 < timeout_ms / 1000 < 20 - idle_s - interval_s


@pytest.mark.parametrize("role", ["hub", "node"])
async def test_a_half_open_connection_is_replaced(role, monkeypatch):
    monkeypatch.setattr(serial_server, "UNACKNOWLEDGED_S", 1)
    monkeypatch.setattr(serial_server.tcp, "_KEEP_ALIVE", {"TCP_KEEPIDLE": 1, "TCP_KEEPINTVL": 1})
    server = Server()
    async with server.listening(), background(program(role, f"socket://{server.address}")):
        await until(lambda: server.received if role == "hub" else server.clients)
        server.forget_client()
        await until(lambda: len(server.clients) == 2)


@pytest.mark.parametrize(
    ("role", "scheme"), [("hub", "socket://"), ("node", "kiss:tcp://"), ("node", "rfc2217://")]
)
async def test_a_server_that_is_in_use_is_named_once(role, scheme, caplog, monkeypatch):
    monkeypatch.setattr(serial_server, "TURNED_AWAY_PAUSE_S", 0)
    monkeypatch.setattr(serial_server, "GREETING_S", 0.5)
    server = Server(b"Port already in use\r\n", hangs_up=True)
    url = scheme + server.address + "?timeout=0.2" * (scheme == "rfc2217://")
    async with server.listening(), background(program(role, url)):
        await until(lambda: len(server.clients) == 3)
    [message] = caplog.messages
    assert "another program may be using its port" in message
    assert "Port already in use" in message or scheme == "rfc2217://"


async def test_so_is_one_that_is_slow_to_say_it(caplog, monkeypatch):
    monkeypatch.setattr(serial_server, "TURNED_AWAY_PAUSE_S", 0)
    server = Server(b"Port already in use\r\n", hangs_up=True, delay_s=0.4)
    async with server.listening(), background(program("hub", f"socket://{server.address}")):
        await until(lambda: len(server.clients) == 4)
    assert len(caplog.messages) <= 2 and "Port already in use" in caplog.messages[-1]


def test_a_hub_with_a_set_length_does_not_wait_for_ever(cli):
    done = cli(f"hub socket://{Server().address} --nodes 2 --slots 10", status=2)
    assert "was not there within 5s" in done.stderr


@pytest.mark.parametrize("scheme", SCHEMES)
async def test_a_hub_waits_for_its_server_and_says_so(scheme, caplog):
    server = Server(greeting=b"ser2net port 3001\r\n")
    async with background(program("hub", scheme + server.address)):
        await until(lambda: caplog.messages)
        async with server.listening():
            await until(lambda: len(server.received) > 20)
            assert caplog.messages == [f"waiting for {scheme}{server.address} (connection refused)"]


def test_a_hub_that_waits_ends_on_a_signal(cli):
    hub = cli.start(f"hub socket://{Server().address} --nodes 2")
    hub.says("waiting for")
    hub.terminate()
    assert hub.wait(20) in (0, 1) and "Traceback" not in hub.err.read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("hub tcp://127.0.0.1:3001 --nodes 2", "socket://HOST:PORT for a serial server"),
        ("hub socket://127.0.0.1 --nodes 2", "write socket://HOST:PORT"),
        ("hub /dev/ttyUBS0 --nodes 2", "no such port"),
        ("node --id 2 --connect /dev/ttyUBS0", "no such port"),
        ("hub kiss:/dev/null,nosteup --nodes 2", "the only option of a modem is nosetup"),
    ],
)
def test_a_mistyped_port_fails_at_once(cli, line, words):
    cli.refuses(line, words)


async def test_a_node_waits_for_a_port_that_is_unplugged_before_its_first_join(tmp_path, caplog):
    port = tmp_path / "ttyUSB0"
    pty = Pty()
    port.symlink_to(pty.path)
    node = asyncio.create_task(program("node", str(port)))
    await until(lambda: "no channel speaks there" in caplog.text)
    port.unlink()
    pty.close()
    await until(lambda: f"waiting for {port}" in caplog.text or node.done())
    assert not node.done()
    node.cancel()


@pytest.mark.parametrize(("option", "setup"), [("", NO_CSMA), (",nosetup", b"")])
async def test_a_modem_gets_no_commands_with_nosetup(option, setup):
    server = Server()
    url = f"kiss:tcp://{server.address}{option}"
    async with server.listening(), background(program("hub", url)):
        await until(lambda: len(server.received) > 20)
    assert server.received.startswith(setup + FEND + b"\0")


async def test_a_tnc_in_command_mode_is_named_once(caplog):
    server = Server()
    async with server.listening(), background(program("hub", f"kiss:tcp://{server.address}")):
        await until(lambda: server.received)
        for answer in (FEND + b"\0\r\ncmd:" + FEND, b"?EH\r\ncmd:", b"?EH\r\ncmd:"):
            server.clients[0].write(answer)
            await asyncio.sleep(0.05)
            assert FEND not in answer or not caplog.messages
        await until(lambda: caplog.messages)
    assert ["in command mode" in message for message in caplog.messages] == [True]

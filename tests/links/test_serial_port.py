"""Serial ports: pseudo-terminals, fake adapters, and a real RFC 2217 server on loopback."""

import asyncio
import errno
import fcntl
import logging
import os
import socket
import struct
import sys
import termios
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
import serial
from serial import serialposix
from serial.rfc2217 import PortManager
from serial.urlhandler.protocol_loop import Serial as Loopback

from macstack import InputError
from macstack.lockstep.codec import encode
from macstack.lockstep.frames import Bye
from macstack.net.links import second_reader
from macstack.net.links.link import SerialOptions
from macstack.net.links.threaded_port import send_with_rts
from macstack.system.pty import Pty
from tests.nodes import open_frame_link

FRAME = Bye(0, bytes(range(256)))
EVERY_BYTE = encode([FRAME])


class Collector:
    def __init__(self):
        self.complete, self.lost = asyncio.Event(), asyncio.Event()

    def link_opened(self, link):
        pass

    def frames_received(self, frames):
        if FRAME in frames:
            self.complete.set()

    def link_closed(self):
        self.lost.set()


async def open_port(url, **options):
    return await open_frame_link(url, heard := Collector(), SerialOptions(**options)), heard


def has_second_reader(link):
    return "another program" in link.why_no_answer()


async def test_a_port_without_a_descriptor():
    link, heard = await open_port("loop://")
    link.send([FRAME])
    assert await asyncio.wait_for(heard.complete.wait(), 10)
    link.close()


@pytest.mark.parametrize(("listen_only", "level"), [(False, True), (True, False)])
async def test_only_a_listener_keeps_rts_low_on_a_remote_port(listen_only, level):
    levels, received = [], []

    class Port(Loopback):
        def _update_rts_state(self):
            levels.append(self.rts)

    def serve(server):
        port = Port("loop://")
        levels.clear()
        with server.accept()[0] as connection, connection.makefile("wb", 0) as writer:
            manager = PortManager(port, writer)
            while data := connection.recv(4096):
                received.extend(manager.filter(data))

    with socket.create_server(("127.0.0.1", 0)) as server:
        thread = threading.Thread(target=serve, args=(server,), daemon=True)
        thread.start()
        url = f"rfc2217://127.0.0.1:{server.getsockname()[1]}"
        link, _ = await open_port(url, listen_only=listen_only)
        link.send([FRAME])
        link.close()
        await asyncio.to_thread(thread.join, 10)
    assert levels == [level]
    assert b"".join(received) == (b"" if listen_only else EVERY_BYTE)


@pytest.fixture
def pty():
    with closing(Pty()) as pty:
        yield pty


@pytest.fixture
def warnings(monkeypatch):
    texts = []
    log = logging.getLogger("macstack")
    monkeypatch.setattr(log, "warning", lambda text, *args: texts.append(text % args))
    return texts


@pytest.fixture
def rts_levels(monkeypatch):
    """Gives pseudo-terminals modem lines, and lists each level that RTS is set to."""
    levels = []
    monkeypatch.setattr(serial.Serial, "_update_dtr_state", lambda port: None)
    monkeypatch.setattr(serial.Serial, "_update_rts_state", lambda port: levels.append(port.rts))
    return levels


async def until(condition):
    async with asyncio.timeout(20):
        while not condition():
            await asyncio.sleep(0.005)


def fail_in_termios(*_):
    raise termios.error(errno.EIO, "Input/output error")


@pytest.mark.parametrize("option", ["rts", "listen_only"])
async def test_a_port_opens_with_rts_low(pty, rts_levels, option):
    link, _ = await open_port(pty.path, **{option: True})
    link.close()
    assert set(rts_levels) == {False}


async def test_a_listener_hears_a_port_without_rts_and_writes_nothing(pty):
    link, heard = await open_port(pty.path, listen_only=True)
    link.send([FRAME])
    os.write(pty.master, EVERY_BYTE)
    await until(heard.complete.is_set)
    link.close()
    Path(pty.path).write_bytes(b"first")
    assert os.read(pty.master, 100) == b"first"


class Adapter:
    """A port with a clock of its own, in which 96 bytes take 0.1 s."""

    baudrate = 9600

    def __init__(self, write_time, flush_time):
        self.write_time = write_time
        self.flush_time = flush_time
        self.now = 0
        self.edges = []

    rts = property(fset=lambda self, level: self.edges.append((level, round(self.now, 6))))

    def sleep(self, seconds):
        self.now += seconds

    def write(self, data):
        self.sleep(self.write_time)

    def flush(self):
        self.sleep(self.flush_time)

    @property
    def out_waiting(self):
        return 48 if self.now < self.flush_time else 0


@pytest.mark.parametrize(
    ("platform", "write_time", "flush_time", "release"),
    [
        pytest.param("linux", 0, 0, 0.1, id="flush returns at once"),
        pytest.param("linux", 0, 0.06, 0.1, id="flush returns early"),
        pytest.param("linux", 0, 0.13, 0.13, id="the adapter is slow"),
        pytest.param("linux", 0.5, 0, 0.6, id="the thread is held up"),
        pytest.param("win32", 0.09, 0, 0.1, id="write waits for the bytes"),
        pytest.param("win32", 0, 0.13, 0.15, id="the driver holds the bytes"),
    ],
)
def test_rts_is_held_for_the_airtime(monkeypatch, platform, write_time, flush_time, release):
    port = Adapter(write_time, flush_time)
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", platform)
        send_with_rts(port, bytes(96), lambda: port.now, port.sleep)
    assert port.edges == [(True, 0), (False, release)]


async def test_inverted_rts_rests_high_and_is_low_while_sending(pty, rts_levels):
    with open(pty.path, "rb", 0) as terminal:  # noqa: PTH123
        settings = termios.tcgetattr(terminal)
        settings[2] |= termios.HUPCL
        termios.tcsetattr(terminal, termios.TCSANOW, settings)
        link, _ = await open_port(pty.path, rts="inverted")
        assert not termios.tcgetattr(terminal)[2] & termios.HUPCL  # so also after the close
    assert set(rts_levels) == {True}
    rts_levels.clear()
    link.send([FRAME])
    link.close()
    assert rts_levels == [False, True]


@pytest.mark.parametrize(
    ("rts", "supported", "flags", "switches"),
    [
        pytest.param(True, 0x17, 0x13, [], id="high"),
        pytest.param("inverted", 0x17, 0x15, [], id="low"),
        pytest.param("inverted", 0x13, 0x10, [False, True], id="a driver with one polarity"),
    ],
)
async def test_a_driver_with_an_rs485_mode_switches_rts_itself(
    pty, rts_levels, monkeypatch, rts, supported, flags, switches
):
    """The stand-in treats the request as Linux's serial core does."""
    settings = [0x10, 1, 2, *5 * [0]]  # it receives while it sends, and has two delays
    real_ioctl = fcntl.ioctl

    def ioctl(fd, request, *args):
        if request not in (serialposix.TIOCGRS485, serialposix.TIOCSRS485):
            return real_ioctl(fd, request, *args)
        if request == serialposix.TIOCSRS485:
            settings[:] = struct.unpack("8I", args[0])
            settings[0] &= supported
        return struct.pack("8I", *settings)

    monkeypatch.setattr(fcntl, "ioctl", ioctl)
    link, _ = await open_port(pty.path, rts=rts)
    rts_levels.clear()
    link.send([FRAME])
    link.close()
    assert (settings[:3], rts_levels) == ([flags, 1, 2], switches)


async def test_sending_goes_on_after_a_flush_that_fails(pty, rts_levels, monkeypatch):
    monkeypatch.setattr(termios, "tcdrain", fail_in_termios)
    link, _ = await open_port(pty.path, rts=True)
    rts_levels.clear()
    link.send([FRAME])
    link.send([FRAME])
    await until(lambda: not link.backlog())
    assert link.is_open
    assert rts_levels == [True, False, True, False]
    link.close()


async def test_a_write_that_fails_lowers_rts_and_closes_the_link(pty, rts_levels, monkeypatch):
    monkeypatch.setattr(serial.Serial, "write", fail_in_termios)
    link, heard = await open_port(pty.path, rts=True)
    link.send([FRAME])
    await until(heard.lost.is_set)
    assert rts_levels[-2:] == [True, False]


async def test_a_port_that_fails_as_it_is_set_up_is_named(pty, monkeypatch):
    monkeypatch.setattr(termios, "tcflush", fail_in_termios)
    with pytest.raises(InputError, match=f"cannot open {pty.path}: input/output error"):
        await open_port(pty.path)


@pytest.mark.parametrize("scheme", ["rfc2217", "socket"])
def test_rts_is_refused_where_it_cannot_be_timed(cli, scheme):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"{scheme}://127.0.0.1:{server.getsockname()[1]}"
        cli.refuses(f"node --id 1 --connect {url} --rts", "--rts", "timed only on a local")


async def test_rts_on_a_socket_is_warned_of(warnings):
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        link, _ = await open_port(url, rts=True)
        link.close()
    assert warnings == [f"--rts does nothing on {url}: a socket has no RTS line"]


@pytest.mark.parametrize("rts", [False, True], ids=["event loop", "threads"])
async def test_a_second_reader_is_named_and_the_port_stays_open(
    cli, pty, rts_levels, warnings, monkeypatch, rts
):
    other_fd = os.open(pty.path, os.O_RDONLY | os.O_NOCTTY)
    other = cli.spawn(["sleep", "60"], stdin=other_fd)
    link, heard = await open_port(pty.path, rts=rts)
    read, stolen = os.read, []

    def read_second(fd, size):
        """The other program wins every race."""
        if os.path.sameopenfile(fd, other_fd):
            stolen.append(read(other_fd, 4096))
        return read(fd, size)

    with monkeypatch.context() as patch:
        patch.setattr(os, "read", read_second)
        for times in range(1, 4):
            os.write(pty.master, b"x")
            await until(lambda times=times: len(stolen) == times and warnings)
    os.close(other_fd)
    os.write(pty.master, EVERY_BYTE * 2)
    await until(heard.complete.is_set)
    assert link.is_open and has_second_reader(link)
    [warning] = warnings
    assert "another program" in warning and f"sleep (pid {other.pid})" in warning
    link.close()


async def test_a_program_that_has_a_real_port_open_is_named_once(cli, pty, warnings, monkeypatch):
    with os.fdopen(os.open(pty.path, os.O_RDONLY | os.O_NOCTTY)) as port:
        other = cli.spawn(["sleep", "60"], stdin=port)

    async def finds_it():
        link, _ = await open_port(pty.path)
        link.close()
        return has_second_reader(link)

    assert not await finds_it()
    monkeypatch.setattr(second_reader, "PSEUDO_TERMINALS", "/none")
    assert await finds_it()
    assert await finds_it()
    [warning] = warnings
    assert f"sleep (pid {other.pid})" in warning


@pytest.mark.parametrize("rts", [False, True], ids=["event loop", "threads"])
async def test_an_unplugged_port_closes_the_link(pty, rts_levels, warnings, rts):
    link, heard = await open_port(pty.path, rts=rts)
    pty.close()
    await until(heard.lost.is_set)
    assert not has_second_reader(link) and not warnings


async def test_a_port_that_is_slow_to_close_can_be_opened_again(pty, monkeypatch):
    close = serial.Serial.close

    def close_slowly(port):
        if port.is_open:
            time.sleep(0.4)
        close(port)

    monkeypatch.setattr(serial.Serial, "close", close_slowly)
    for _ in range(2):
        link, _ = await open_port(f"spy://{pty.path}?file={os.devnull}")
        assert link.is_open
        link.close()


async def test_a_port_without_rts_says_so():
    with closing(Pty()) as pty, pytest.raises(InputError, match="no RTS line"):
        await open_port(pty.path, rts=True)


@pytest.mark.needs("setpriv")
def test_a_port_without_permission_says_what_to_do(cli):
    with closing(Pty()) as pty:
        Path(pty.path).chmod(0)
        as_user = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
        node = cli.start(f"node --id 1 --connect {pty.path}", as_user)
        node.says(f"cannot open {pty.path}: permission denied; join the port's group")
        node.finish(status=2)

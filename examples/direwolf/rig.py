"""Three Direwolf modems at 9600 bit/s that hear each other, because their audio is mixed.

    python examples/direwolf/rig.py              copies a file across them, with copy.sh
    python examples/direwolf/rig.py COMMAND...   runs that instead, such as a shell

The modems are kiss:tcp://127.0.0.1:8001 to 8003. Direwolf listens on every address, so the rig
runs in a network namespace of its own. It needs Linux, direwolf, iproute2 and util-linux.
"""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np

PORTS = (8001, 8002, 8003)
SAMPLE_RATE = 48_000
BLOCK = 240  # samples that are mixed at a time
SAMPLE = np.dtype("<i2")
START_UP = 20  # seconds
INSIDE = "MACSTACK_RIG"  # This variable is set once the rig has its namespace.

# ALSA writes what Direwolf transmits to a FIFO. What it receives is its standard input.
ASOUNDRC = 'pcm.air {{ type file; slave.pcm "null"; format "raw"; file "{fifo}" }}\n'
DIREWOLF_CONF = """\
ADEVICE stdin air
ARATE {sample_rate}
MODEM 9600
TXDELAY 2
TXTAIL 1
KISSPORT {port}
AGWPORT 0
"""


class Modem:
    def __init__(self, port: int, folder: Path) -> None:
        self.port = port
        self._unsent = bytearray()  # Direwolf writes a whole transmission at once.
        folder.mkdir()
        fifo = folder / "air"
        os.mkfifo(fifo)
        self._fifo = os.open(fifo, os.O_RDWR | os.O_NONBLOCK)
        (folder / ".asoundrc").write_text(ASOUNDRC.format(fifo=fifo))
        settings = DIREWOLF_CONF.format(sample_rate=SAMPLE_RATE, port=port)
        (folder / "direwolf.conf").write_text(settings)
        self._process = subprocess.Popen(
            ["setpriv", "--pdeathsig", "KILL", "direwolf", "-t", "0", "-q", "hd"],
            cwd=folder,
            env=os.environ | {"HOME": str(folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            bufsize=0,
            start_new_session=True,  # Ctrl-C is for the command.
        )

    def is_ready(self) -> bool:
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", self.port)) == 0

    def transmitted(self) -> np.ndarray | None:
        """Its next block of samples, or None while it is silent."""
        with suppress(BlockingIOError):
            self._unsent += os.read(self._fifo, 1 << 16)
        if not self._unsent:
            return None
        size = BLOCK * SAMPLE.itemsize
        block = self._unsent[:size].ljust(size, b"\0")
        del self._unsent[:size]
        return np.frombuffer(block, SAMPLE)

    def receive(self, samples: np.ndarray) -> None:
        assert self._process.stdin
        self._process.stdin.write(samples.astype(SAMPLE).tobytes())

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
        os.close(self._fifo)


def mix(modems: list[Modem], command: "subprocess.Popen[bytes]") -> None:
    """In real time, until the command ends. A modem that sends hears nothing."""
    silence = np.zeros(BLOCK)
    was_collision = False
    next_block = time.perf_counter()
    while command.poll() is None:
        blocks = {modem: modem.transmitted() for modem in modems}
        senders = [modem for modem in modems if blocks[modem] is not None]
        air = sum((blocks[modem] / len(modems) for modem in senders), silence)
        for modem in modems:
            modem.receive(silence if modem in senders else air)
        if len(senders) > 1 and not was_collision:
            ports = " and ".join(str(modem.port) for modem in senders)
            print(f"rig: the modems {ports} send at once", file=sys.stderr, flush=True)
        was_collision = len(senders) > 1
        next_block += BLOCK / SAMPLE_RATE
        time.sleep(max(0, next_block - time.perf_counter()))


def wait_until_ready(modems: list[Modem]) -> None:
    deadline = time.perf_counter() + START_UP
    for modem in modems:
        while not modem.is_ready():
            if time.perf_counter() > deadline:
                sys.exit(f"rig: Direwolf did not open its port {modem.port}")
            time.sleep(0.1)


def enter_namespace() -> None:
    """Start again, in a network namespace that has only its loopback."""
    for tool in ("direwolf", "unshare", "setpriv", "ip"):
        if not shutil.which(tool):
            sys.exit(f"rig: {tool} is missing; it needs direwolf, iproute2 and util-linux")
    os.environ[INSIDE] = "1"
    as_root = ["--map-root-user"] if os.getuid() else []
    os.execvp("unshare", ["unshare", "--net", *as_root, sys.executable, *sys.argv])


def main() -> int:
    if not os.environ.pop(INSIDE, ""):
        enter_namespace()
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    argv = sys.argv[1:] or ["sh", str(Path(__file__).with_name("copy.sh"))]
    if not shutil.which(argv[0]):
        sys.exit(f"rig: there is no command {argv[0]!r}")
    # The command finds the macstack of this Python, also if that is not activated.
    os.environ["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        modems = []
        for port in PORTS:
            modems.append(Modem(port, Path(folder, str(port))))
            stack.callback(modems[-1].close)
        wait_until_ready(modems)
        command = subprocess.Popen(argv)
        signal.signal(signal.SIGINT, lambda *_: None)
        signal.signal(signal.SIGTERM, lambda *_: command.terminate())
        print(f"rig: three modems are ready, in process {os.getpid()}", file=sys.stderr, flush=True)
        mix(modems, command)
    return command.returncode


if __name__ == "__main__":
    sys.exit(main())

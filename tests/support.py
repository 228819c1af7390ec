"""Ways to run macstack as its users do."""

import json
import os
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil

from macstack.capture.wireshark import DISSECTOR
from macstack.core.kiss import Kiss, without_padding
from macstack.lockstep.codec import Decoder, encode, pack, unpack
from macstack.sim.watcher import Watcher

ROOT = Path(__file__).parent.parent
VECTORS = json.loads((ROOT / "tests/formats/wire-1.json").read_text())
MACSTACK = [sys.executable, "-m", "macstack"]


def wait_for(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
    return result


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def read_trace(path):
    header, *rows = Path(path).read_text().splitlines()
    assert header == "slot,feedback,sender"
    cells = (row.split(",") for row in rows)
    return [
        (int(slot), feedback, int(sender) if sender else None) for slot, feedback, sender in cells
    ]


def tshark(path, *flags):
    """Its output with the dissector loaded, which must raise no Lua error."""
    argv = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", path, *flags]
    env = os.environ | {"HOME": str(Path(path).parent)}  # not the user's own plugins
    done = subprocess.run(argv, capture_output=True, text=True, errors="replace", env=env)
    assert done.returncode == 0 and "Lua" not in done.stderr + done.stdout, done.stderr
    return done.stdout


def kiss_encode(frames):
    return b"".join(Kiss().encode(pack(frame)) for frame in frames)


def frame_on_air(data):
    """None for the traffic of others."""
    raw = without_padding(data)
    return unpack(raw) if raw else None


class Rows(Watcher):
    def __init__(self):
        self.rows = []

    def on_slot(self, slot, feedback, sender):
        self.rows.append((slot, feedback.symbol, sender or None))


class Background(subprocess.Popen):
    """A process whose output goes to files, so that a test can read it as it comes."""

    def __init__(self, argv, folder, name, **options):
        self.out, self.err = folder / f"{name}.out", folder / f"{name}.err"
        with self.out.open("wb") as out, self.err.open("wb") as err:
            options = {"stdin": subprocess.DEVNULL, "stdout": out, "stderr": err} | options
            super().__init__(argv, cwd=folder, **options)

    def says(self, text, times=1):
        wait_for(lambda: self.err.read_text().count(text) >= times or self.poll() is not None)
        assert self.err.read_text().count(text) >= times, self.err.read_text()

    def finish(self, status=0):
        assert self.wait(60) == status, self.err.read_text()
        assert "Traceback" not in self.err.read_text(), self.err.read_text()
        return self.out.read_text()

    def report(self, status=0):
        return json.loads(self.finish(status))

    def node(self, id):
        def find():
            children = psutil.Process(self.pid).children(recursive=True)
            return next((c for c in children if c.name() == f"macstack-{id}"), None)

        return wait_for(find)


class Commands:
    """Runs commands in a scratch folder, and ends those that it started."""

    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.url = "unix://channel"

    def __call__(self, line, status=0, **options):
        argv = [*MACSTACK, *shlex.split(line)]
        options = {"cwd": self.folder, "capture_output": True, "text": True} | options
        done = subprocess.run(argv, timeout=150, **options)
        assert done.returncode == status, (done.stdout, done.stderr)
        assert "Traceback" not in str(done.stderr), done.stderr
        return done

    def report(self, line, status=0):
        return json.loads(self(f"{line} --json -", status).stdout)

    def refuses(self, line, *words, **options):
        done = self(line, status=2, **options)
        assert done.stderr.count("\n") == 1 and not done.stdout, done.stderr
        assert all(word in done.stderr for word in words), done.stderr

    def spawn(self, argv, **options):
        self.started.append(Background(argv, self.folder, f"p{len(self.started)}", **options))
        return self.started[-1]

    def start(self, line, within=(), **options):
        return self.spawn([*within, *MACSTACK, *shlex.split(line)], **options)

    def channel(self, flags):
        """A channel on a Unix socket, which prints its report as JSON."""
        channel = self.start(f"channel --listen {self.url} --json - {flags}")
        channel.says("listening")
        return channel

    def nodes(self, *ids):
        return [self.start(f"node --id {id} --connect {self.url}") for id in ids]

    def wait_for_trace(self, name="t.csv"):
        path = self.folder / name
        wait_for(lambda: path.exists() and path.stat().st_size)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.started:
            process.kill()
            with process:
                pass


class Client:
    """Speaks frames to a channel's Unix socket by hand."""

    def __init__(self, path):
        self.socket = socket.socket(socket.AF_UNIX)
        self.socket.settimeout(20)
        self.socket.connect(str(path))
        self._decoder, self._frames = Decoder(), []

    def send(self, *frames):
        self.socket.sendall(encode(frames))

    def next(self):
        while not self._frames:
            data = self.socket.recv(4096)
            assert data, "the channel closed the link"
            self._frames += self._decoder.feed(data)
        return self._frames.pop(0)

    def expect(self, kind):
        while type(frame := self.next()) is not kind:
            pass
        return frame

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.socket.close()


class Namespaces:
    def __init__(self):
        self.names = []

    def make(self, count):
        for number in range(count):
            name = f"macstack-{os.getpid()}-{number}"
            if subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
                return False
            self.names.append(name)
            self.run(number, "ip link set lo up")
        return True

    def within(self, number):
        return ["ip", "netns", "exec", self.names[number]]

    def run(self, number, line):
        argv = [*self.within(number), *shlex.split(line)]
        done = subprocess.run(argv, capture_output=True, text=True, timeout=60)
        assert done.returncode == 0, (done.stdout, done.stderr)
        return done.stdout

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for name in self.names:
            subprocess.run(["ip", "netns", "delete", name], check=True)

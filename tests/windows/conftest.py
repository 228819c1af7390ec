"""Runs macstack.exe under Wine, from a pytest on Linux. tools/wine sets that up."""

import json
import os
import shlex
import shutil
import signal
import subprocess
import threading
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from firmware_sim import Device, build
from tests.support import is_gone, wait_for


class Program(subprocess.Popen):
    """Wine wants pipes for its standard streams, so threads collect what they bring."""

    def __init__(self, argv, folder, mark, **environment):
        self.mark = mark
        self.out, self.err = bytearray(), bytearray()
        pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
        environment = os.environ | environment | {"STARTED_AS": mark}
        super().__init__(["wine64", *argv], cwd=folder, env=environment, **pipes)
        self._readers = [collect(self.stdout, self.out), collect(self.stderr, self.err)]

    def says(self, text):
        wait_for(lambda: text.encode() in self.err or self.poll() is not None, 60)
        assert text.encode() in self.err, self.err.decode()

    def finish(self, status=0):
        self.stdin.close()
        assert self.wait(120) == status, (self.out, self.err.decode())
        for reader in self._readers:
            reader.join(20)
        assert b"Traceback" not in self.err, self.err.decode()
        return self.out.decode(errors="replace").replace("\r\n", "\n")

    def report(self):
        return json.loads(self.finish())

    def family(self):
        """Its live processes. On Linux they are no children of it, so they are told by the mark
        that they have inherited."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("STARTED_AS") == self.mark and not is_gone(process):
                    found.append(process)
        return found

    def interpreters(self, words):
        """Those with these words in their command line. A venv's python.exe only starts one."""
        found = []
        for process in self.family():
            with suppress(psutil.Error):
                has_python = any("python3.dll" in part.path for part in process.memory_maps())
                if has_python and words in " ".join(process.cmdline()):
                    found.append(process)
        return found

    def interpreter(self):
        return wait_for(lambda: self.interpreters("macstack.exe"))[0]

    def press_ctrl_c(self):
        self.interpreter().send_signal(signal.SIGINT)


def collect(pipe, data):
    def read():
        with pipe:
            while more := pipe.read1():
                data.extend(more)

    reader = threading.Thread(target=read, daemon=True)
    reader.start()
    return reader


class Windows:
    def __init__(self, folder):
        self.folder, self.started = folder, []
        self.scripts = Path(os.environ["MACSTACK_WINE"], "venv/Scripts")
        self.devices = Path(os.environ["WINEPREFIX"], "dosdevices")

    def spawn(self, program, *args, **environment):
        mark = f"{self.folder}/{len(self.started)}"
        self.started.append(
            Program([self.scripts / program, *args], self.folder, mark, **environment)
        )
        return self.started[-1]

    def start(self, line, **environment):
        return self.spawn("macstack.exe", *shlex.split(line), **environment)

    def __call__(self, line, status=0, **environment):
        return self.start(line, **environment).finish(status)

    def python(self, script, *args):
        """Runs one of the programs beside the tests."""
        shutil.copy(Path(__file__).parent / "programs" / script, self.folder)
        return self.spawn("python.exe", script, *args).finish()

    def refuses(self, line, *words):
        program = self.start(line)
        assert not program.finish(status=2)
        message = program.err.decode()
        assert message.count("\n") == 1 and all(word in message for word in words), message
        assert "apt-get" not in message

    def plug(self, port, terminal):
        link = self.devices / port.lower()
        link.unlink(missing_ok=True)
        link.symlink_to(terminal)


@pytest.fixture
def windows(tmp_path):
    machine = Windows(tmp_path)
    yield machine
    for program in machine.started:
        for process in program.family():
            with suppress(psutil.NoSuchProcess):
                process.kill()
        program.wait()
    for port in ("com5", "com12"):
        (machine.devices / port).unlink(missing_ok=True)


@pytest.fixture
def board(windows):
    """The C node on COM5."""
    with Device(build("host")) as device:
        windows.plug("COM5", device.port)
        yield device

"""Builds scripted.c under the sanitizers and with assertions, and makes its calls."""

import subprocess
from contextlib import contextmanager
from pathlib import Path

from macstack.firmware.toolchain import ASSERTIONS, FLAGS, SOURCES
from macstack.lockstep.codec import Decoder, encode

SANITIZERS = ["-fsanitize=address,undefined,bounds-strict", "-fno-sanitize-recover=all", ASSERTIONS]


def compile_scripted(folder, *flags, core=SOURCES / "core"):
    program = folder / "scripted"
    sources = [Path(__file__).with_name("scripted.c"), *sorted(core.glob("*.c"))]
    options = [*FLAGS, "-O0", "-pedantic", *SANITIZERS, *flags, f"-I{core}"]
    subprocess.run(["cc", *options, *sources, "-o", program], check=True)
    return program


@contextmanager
def scripted_node(program):
    pipe = subprocess.PIPE
    with subprocess.Popen([program], stdin=pipe, stdout=pipe, text=True) as process:
        yield ScriptedNode(process)
    assert process.returncode == 0


class ScriptedNode:
    """Each call returns the frames that the node sent during it."""

    def __init__(self, process):
        self._process = process
        self.transcript = []  # every line that the node has printed
        self.packets = []  # (src, dst, payload) of all that its application has received
        self.sent = b""  # the bytes of the latest call

    def init(self, id, boot):
        return self._call(f"init {id} {boot}")

    def hear(self, *frames):
        return self.hear_bytes(encode(frames))

    def hear_bytes(self, data):
        return self._call(f"hear 0 {data.hex()}")

    def poll_once(self, data):
        return self._call(f"poll 0 {data.hex()}")

    def send(self, dst, payload):
        return self._call(f"send {dst} {payload.hex()}")

    def take_outcomes(self):
        """The fate, the destination and the payload of each."""
        start = len(self.transcript)
        self._call("take 0")
        rows = [line.split() for line in self.transcript[start:-1]]
        return [(int(fate), int(dst), bytes.fromhex(data)) for _, fate, dst, data in rows]

    def _call(self, command):
        print(command, file=self._process.stdin, flush=True)
        self.sent = b""
        for line in self._process.stdout:
            self.transcript.append(line)
            match line.rstrip("\n").split(" "):
                case ["frame", _, data]:
                    self.sent += bytes.fromhex(data)
                case ["packet", src, dst, payload]:
                    self.packets.append((int(src), int(dst), bytes.fromhex(payload)))
                case ["refusal", *_]:
                    return Decoder().feed(self.sent)
        raise AssertionError(f"the node crashed in: {command}")

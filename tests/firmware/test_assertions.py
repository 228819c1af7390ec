"""MACSTACK_ASSERT is off by default, and on in the builds for the host."""

import signal
import subprocess

import pytest

from firmware_sim import build
from macstack.firmware.toolchain import FLAGS, SOURCES
from tests.firmware.scripted import SANITIZERS

pytestmark = pytest.mark.needs("cc")

INVARIANT = "place < queue->count"
PROGRAM = """
#include "macstack_queue.h"

int main(void)
{
    static macstack_queue empty;
    macstack_queue_at(&empty, 0);
}
"""
OWN_MACRO = "-DMACSTACK_ASSERT(holds)=((holds) ? (void)0 : __builtin_exit(7))"


@pytest.mark.parametrize(
    ("flags", "status"),
    [([], 0), (SANITIZERS, -signal.SIGABRT), ([OWN_MACRO], 7)],
    ids=["by default", "as the tests build", "with a port's macro"],
)
def test_what_a_broken_invariant_does(tmp_path, flags, status):
    (tmp_path / "main.c").write_text(PROGRAM)
    sources = ["main.c", SOURCES / "core/macstack_queue.c", f"-I{SOURCES}/core"]
    subprocess.run(["cc", *FLAGS, *flags, *sources, "-o", "main"], cwd=tmp_path, check=True)
    done = subprocess.run(["./main"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == status
    assert (INVARIANT in done.stderr) == (flags == SANITIZERS)


@pytest.mark.needs("arm-none-eabi-gcc")
def test_the_host_node_has_them_and_a_board_does_not():
    assert INVARIANT.encode() in build("host").path.read_bytes()
    assert INVARIANT.encode() not in build("microbit").path.read_bytes()

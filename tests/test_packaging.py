import subprocess
import sys
import zipfile

import pytest

from firmware_sim import Bus
from tests.support import ROOT


@pytest.mark.needs("cc")
def test_a_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True)
    [wheel] = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    script = (
        "import firmware_sim, macstack.cli, macstack.capture.wireshark as w, os\n"
        "assert firmware_sim.__file__.startswith(os.getcwd()) and w.DISSECTOR.exists()\n"
        "assert os.path.exists('firmware_sim/ports/microbit/nrf51.ld')\n"
        "assert os.path.exists('macstack/web/page/main.js')\n"
        "raise SystemExit(macstack.cli.main('run --slots 200 --firmware 2=host'.split()))"
    )
    out = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert "0 collisions" in out


def imports_after(statement, blocked=()):
    script = f"import sys; sys.modules.update(dict.fromkeys({blocked!r})); {statement}"
    script += "; print(*(name for name, module in sys.modules.items() if module))"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).split())


def test_a_node_imports_only_what_it_needs():
    loaded = imports_after("import macstack.runner.fork_server, macstack.cli.node")
    assert not loaded & {"rich", "matplotlib", "msgspec", "serial", "macstack.scenario"}


def test_a_run_in_memory_needs_no_unix_module():
    statement = "from macstack.cli import main; main('run --link memory --slots 9'.split())"
    assert "macstack.runner.launcher" in imports_after(
        statement, ("termios", "tty", "pty", "resource", "fcntl")
    )


EXCHANGE = """
import asyncio, sys
import macstack

async def main(hub_port, node_port):
    async with macstack.hub(hub_port, nodes=2, id=1) as hub, macstack.join(node_port, 2) as node:
        await node.send(b"up", to=1, wait=True)
        await hub.send(b"down", to=2, wait=True)
        assert [(await anext(end)).payload for end in (hub, node)] == [b"up", b"down"]

asyncio.run(main(*sys.argv[1:]))
print(*sys.modules)
"""


def test_what_ships_loads_nothing_of_the_emulator():
    with Bus(2) as line:
        argv = [sys.executable, "-c", EXCHANGE, *line.ports]
        loaded = subprocess.check_output(argv, text=True, timeout=60).split()
    packages = {name.split(".")[1] for name in loaded if name.startswith("macstack.")}
    assert packages == {"core", "errors", "net", "protocols", "text"}
    assert not {"firmware_sim", "macstack.protocols.oracles", "uvloop"} & set(loaded)

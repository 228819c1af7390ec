"""The code of release 1.1.0, from the repository's history, on the ports of a Simulation."""

import asyncio
import re
import subprocess
import sys
import tempfile
from functools import cache
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace

from macstack.net.links.link import SerialOptions

COMMIT = "9a70a76"
PACKAGE = "macstack_1_1_0"
_IMPORT = re.compile(r'(?<=from )macstack\b|(?<=import )macstack\b|(?<=f")macstack(?=\.\{)')


@cache
def scratch():
    """It is removed at exit."""
    return tempfile.TemporaryDirectory(prefix="macstack-search-")


@cache
def checkout():
    folder = Path(scratch().name)
    command = ["git", "archive", COMMIT, "macstack", "firmware_sim/core"]
    archive = subprocess.check_output(command, cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
    return folder


class _Timer:
    def now(self):
        return asyncio.get_running_loop().time()

    async def sleep_until(self, deadline, stay_awake):
        await asyncio.sleep(deadline - self.now())


class Release:
    """Its package under another name, so that both can be in one process."""

    def __init__(self):
        package = (checkout() / "macstack").rename(checkout() / PACKAGE)
        for path in package.rglob("*.py"):
            path.write_text(_IMPORT.sub(PACKAGE, path.read_text()))
        sys.path.append(str(checkout()))
        self.api = import_module(PACKAGE)
        sys.path.pop()
        self._module("runtime.hub").Timer = _Timer
        self._module("links").OPENERS["simulated"] = self._open_link
        self._ports = {}

    def url_for(self, port):
        """For a program that is about to start."""
        boot = port.start_program()
        self._module("channel.client").secrets = SimpleNamespace(randbits=lambda bits: boot)
        url = f"simulated://{port.number}"
        self._ports[url] = port
        return url

    def _module(self, name):
        return import_module(f"{PACKAGE}.{name}")

    async def _open_link(self, url, receiver, options):
        link = self._module("links.stream").SerialLink(url, receiver, options)
        adapter = SimpleNamespace(
            link_opened=lambda ours: link.connection_made(ours.transport),
            data_received=link.data_received,
        )
        self._ports[url].open_link(adapter, SerialOptions())
        return link


release = cache(Release)

"""iperf3 over TCP from one busy sender among eight nodes, as a share of the channel's capacity."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

from macstack.core.frames import MAX_PAYLOAD
from tests.support import Commands, Namespaces, wait_for
from tools.benchmark.measuring import Row

# The slot is long enough that this compares protocols, and not how promptly cores wake.
SLOT_TIME = 0.005
CAPACITY = 8 * MAX_PAYLOAD / SLOT_TIME  # bits a second


def _share(protocol: str, hosts: Namespaces) -> float:
    with tempfile.TemporaryDirectory() as folder, Commands(Path(folder)) as cli:
        cli.channel(f"--nodes 8 --load 0 --protocol {protocol} --slot-time {SLOT_TIME}s")
        for node in cli.nodes(*range(3, 9)):
            node.says("joined")
        for host in range(2):
            line = f"node --id {host + 1} --tun cima0 --connect {cli.url}"
            cli.start(line, hosts.within(host)).says("is up")
        server = cli.spawn([*hosts.within(1), "iperf3", "-s1", "--forceflush"])
        wait_for(server.out.read_text)
        result = json.loads(hosts.run(0, "iperf3 -c 10.77.0.2 -t 8 --json"))
    return float(result["end"]["sum_received"]["bits_per_second"]) / CAPACITY


def goodput() -> Iterator[Row]:
    with Namespaces() as hosts:
        has_tools = shutil.which("ip") and shutil.which("iperf3")
        if not has_tools or not hosts.make(2):
            yield Row("goodput", "not measured: it needs root, iproute2 and iperf3")
            return
        tdma = _share("tdma", hosts)
        for protocol in ("cima", "cima-last"):
            share = _share(protocol, hosts)
            yield Row(
                what=f"goodput, {protocol} against tdma",
                measured=f"{share:.1%}",
                baseline=f"{tdma:.1%}",
                result=f"{share / tdma:.1f}x",
                target=">= 2x",
                met=share >= 2 * tdma,
            )

"""A hub and its nodes beside libmodbus, on the same emulated line at 115200 baud."""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import psutil

from firmware_sim import Bus, Device, Image, build
from macstack.core import frames as v2
from macstack.core.machine import DEFAULT_BAUD, airtime
from macstack.core.roll_call import FULL_INTERVAL_S
from macstack.firmware.toolchain import SOURCES
from macstack.lockstep.codec import wire_size
from tools.benchmark.measuring import Row, paired

SECONDS = FULL_INTERVAL_S  # of macstack, so that each turn has one call for new nodes
MODBUS_SECONDS = 4
IDLE_SECONDS = 4
LIGHT_NODES = 16
LIGHT_RATE = 1  # packets a second from each node but the hub

_PYTHON = (sys.executable,)
_PROGRAM = ("-m", "tools.benchmark.rs485_programs")


def _start(stack: ExitStack, argv: Sequence[object]) -> "subprocess.Popen[str]":
    process = subprocess.Popen(list(map(str, argv)), stdout=subprocess.PIPE, text=True)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def _first_line(process: "subprocess.Popen[str]") -> str:
    assert process.stdout
    return process.stdout.readline()


def _polls(modbus: Path, size: int, what: str) -> float:
    with ExitStack() as stack:
        server, client = stack.enter_context(Bus(2)).ports
        _first_line(_start(stack, [modbus, server]))
        return float(_first_line(_start(stack, [modbus, client, size, MODBUS_SECONDS, what])))


def measure(programs: Sequence[str | Image], figure: str, python: Sequence[str] = _PYTHON) -> float:
    """Node k runs the program k - 1. One of them is the receiver, which gives the figure."""
    with ExitStack() as stack:
        ports = stack.enter_context(Bus(len(programs))).ports
        for node, program in enumerate(programs, 1):
            port = ports[node - 1]
            if isinstance(program, Image):
                stack.enter_context(Device(program, port))
                continue
            process = _start(stack, [*python, *_PROGRAM, port, node, *program.split()])
            if "--seconds" in program:
                receiver = process
        return float(json.loads(_first_line(receiver))[figure])


def _to_hub(size: int) -> float:
    return measure([f"--nodes 2 --seconds {SECONDS}", f"--to 1 --size {size}"], "rate")


def _node_to_node(size: int) -> float:
    return measure(["--nodes 3", f"--to 3 --size {size}", f"--seconds {SECONDS}"], "rate")


def _light_wait(senders: Sequence[str | Image]) -> float:
    hub = f"--nodes {LIGHT_NODES} --protocol cima-group"
    return measure([f"{hub} --senders {len(senders)} --seconds {SECONDS}", *senders], "wait")


def _sensors(folder: Path) -> list[Image]:
    """The C node, which is what Modbus's servers are written in too."""
    sources = shutil.copytree(SOURCES, folder / "sources")
    shutil.copy(Path(__file__).with_name("sensor_app.h"), sources / "ports/app.h")
    return [
        build(
            "host", defines={"NODE_ID": node, "MEAN_PAUSE_MS": 1000 // LIGHT_RATE}, sources=sources
        )
        for node in range(2, LIGHT_NODES + 1)
    ]


def idle_share(python: Sequence[str] = _PYTHON) -> float:
    """Of a core, for a hub with one silent node."""
    with ExitStack() as stack:
        ports = stack.enter_context(Bus(2)).ports
        hub = psutil.Process(_start(stack, [*python, *_PROGRAM, ports[0], 1, "--nodes", 2]).pid)
        _start(stack, [*python, *_PROGRAM, ports[1], 2])
        hub.cpu_percent(IDLE_SECONDS)  # this is the start
        return hub.cpu_percent(IDLE_SECONDS) / 100


def _limit(size: int, has_ack: bool) -> float:
    """Packets a second if the line were never silent."""
    exchange = wire_size(v2.Beacon) + wire_size(v2.Data, size)
    if has_ack:
        exchange += wire_size(v2.Ack)
    return 1 / airtime(exchange, DEFAULT_BAUD)


def rs485() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        modbus = Path(folder, "modbus")
        command = ["cc", "-O2", str(Path(__file__).with_name("modbus.c")), "-lmodbus", "-o", modbus]
        if subprocess.run(list(map(str, command)), capture_output=True).returncode:
            yield Row("RS-485", "not measured: it needs gcc and libmodbus-dev", met=False)
            return
        psutil.cpu_times_percent()  # from now on
        yield from _rates(modbus)
        yield from _waits(modbus, _sensors(Path(folder)))
    stolen = psutil.cpu_times_percent().steal
    yield Row("the time that the host took from this virtual machine meanwhile", f"{stolen:.1f}%")
    yield Row("an idle hub's share of a core", f"{idle_share():.0%}")


def _rates(modbus: Path) -> Iterator[Row]:
    for size, target in ((16, 0.6), (128, 0.85)):
        ours, theirs, ratio = paired(partial(_to_hub, size), partial(_polls, modbus, size, "read"))
        yield Row(
            what=f"{size} bytes to the hub's node, against reads",
            measured=f"{ours:.0f}/s, of at most {_limit(size, has_ack=False):.0f}",
            baseline=f"{theirs:.0f}/s",
            result=f"{ratio:.2f}x",
            target=f">= {target}x",
            met=ratio >= target,
        )
    for size in (16, 128):
        copies = partial(_polls, modbus, size, "copy")
        ours, theirs, ratio = paired(partial(_node_to_node, size), copies)
        yield Row(
            what=f"{size} bytes from node to node, against a read and a write",
            measured=f"{ours:.0f}/s, of at most {_limit(size, has_ack=True):.0f}",
            baseline=f"{theirs:.0f}/s",
            result=f"{ratio:.2f}x",
        )


def _waits(modbus: Path, sensors: Sequence[Image]) -> Iterator[Row]:
    def half_a_round() -> float:
        return LIGHT_NODES / 2 / _polls(modbus, 16, "read")

    ours, theirs, ratio = paired(partial(_light_wait, sensors), half_a_round)
    yield Row(
        what=f"a rare packet's wait among {LIGHT_NODES} nodes, against half a round of polls",
        measured=f"{1e3 * ours:.1f} ms",
        baseline=f"{1e3 * theirs:.1f} ms",
        result=f"{ratio:.2f}x",
        target="<= 0.33x",
        met=ratio <= 1 / 3,
    )
    interpreters = [f"--to 1 --rate {LIGHT_RATE}"] * len(sensors)
    ours, theirs, ratio = paired(partial(_light_wait, interpreters), half_a_round)
    yield Row(
        what="the same with a Python process for each node",
        measured=f"{1e3 * ours:.1f} ms",
        baseline=f"{1e3 * theirs:.1f} ms",
        result=f"{ratio:.2f}x",
    )

"""Captures in Debian's tshark."""

import json
import os
import subprocess
from pathlib import Path

import psutil
import pytest

from firmware_sim import Bus
from macstack.capture import pcapng
from macstack.capture.reader import Capture
from macstack.capture.records import HEADER, Kind
from macstack.capture.wireshark import DISSECTOR
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import LAYOUTS, Decoder, pack
from tests.support import VECTORS, is_gone, read_trace, tshark, wait_for

pytestmark = pytest.mark.needs("tshark")
FAULTY = "--fault reboot:node=2,slot=50 --fault erase:rate=0.05 --fault bit-error:rate=0.0003"


def fields(path, *names, where="macstack"):
    out = tshark(path, "-Y", where, "-Tfields", *(f"-e{name}" for name in names))
    return [line.split("\t") for line in out.splitlines()]


def test_every_field_of_every_frame_is_what_construct_parses(tmp_path):
    frames = Decoder().feed(b"".join(bytes.fromhex(v["wire"]) for v in VECTORS["frames"]))
    assert set(map(type, frames)) == set(wire.KINDS)
    packets = (pcapng.packet(0, Kind.FRAME, 0, 1, 2, pack(frame)) for frame in frames)
    (tmp_path / "c.pcapng").write_bytes(pcapng.PREAMBLE + b"".join(packets))
    lines = tshark(tmp_path / "c.pcapng", "-Tek").splitlines()[1::2]
    for frame, line in zip(frames, lines, strict=True):
        shown = json.loads(line)["layers"]["macstack"]
        parsed = LAYOUTS[type(frame)].construct.parse(pack(frame)[1:-4])
        assert shown["macstack_macstack_type"] == type(frame).__name__.lower()
        for name in frame._fields:
            value = parsed[name]
            if isinstance(value, bytes):
                value = value.decode() if name in ("text", "name", "protocols") else value.hex(":")
            filter_name = "frame_slot" if name == "slot" else name
            assert shown.get(f"macstack_macstack_{filter_name}", "") == str(value)


@pytest.mark.parametrize("flags", ["", "--link serial", "--slot-time 2ms"])
def test_a_capture_holds_the_whole_run(cli, tmp_path, flags):
    cli(f"run --slots 400 {FAULTY} {flags} --trace t.csv --capture c.pcapng")
    capture = tmp_path / "c.pcapng"
    info = subprocess.check_output(["capinfos", "-o", "-E", capture], text=True)
    assert "Upper PDU" in info and "True" in info.splitlines()[-1]
    assert (
        fields(capture, "frame.number", where="_ws.malformed || _ws.lua.error || !macstack") == []
    )
    shown = fields(
        capture, "macstack.slot", "macstack.feedback", "macstack.sender", where="macstack.feedback"
    )
    trace = read_trace(tmp_path / "t.csv")
    assert shown == [[str(slot), feedback, str(sender or "")] for slot, feedback, sender in trace]
    assert fields(capture, "macstack.src", where='macstack.mark == "success"') == [
        [str(sender)] for *_, sender in trace if sender
    ]
    assert json.loads(fields(capture, "macstack.settings")[0][0])["seed"] == 1
    if "--slot-time" not in flags:  # in real time, late frames change what the faults lead to
        marks = {mark for [mark] in fields(capture, "macstack.mark")}
        assert marks >= {"collided", "erased", "damaged"}
        notes = tshark(capture, "-qzexpert")
        assert "Bad CRC" in notes and "Collision" in notes


@pytest.mark.parametrize("form", ["pcap", "nsecpcap", "pcapng"])
def test_a_capture_saved_again_reads_the_same(cli, tmp_path, form):
    cli("run --slots 200 --capture c.pcapng")
    subprocess.run(["editcap", "-F", form, "c.pcapng", "again"], cwd=tmp_path, check=True)
    subprocess.run(["gzip", "-k", "again"], cwd=tmp_path, check=True)
    for command in ("decode --json", "verify"):
        outputs = {cli(f"{command} {name}").stdout for name in ("c.pcapng", "again", "again.gz")}
        assert len(outputs) == 1


def test_a_filtered_capture_says_what_cannot_be_known(cli, tmp_path):
    cli("run --slots 300 --fault jam:slot=199,slots=2 --capture c.pcapng")
    tshark(tmp_path / "c.pcapng", "-Y", "macstack.slot >= 100", "-w", tmp_path / "late.pcapng")
    said = cli("verify late.pcapng", status=1).stdout
    assert "starts mid-run, at slot 100" in said and "in the 99 slots checked" in said
    tshark(tmp_path / "c.pcapng", "-Y", "macstack.src == 2", "-w", tmp_path / "one.pcapng")
    said = cli("verify one.pcapng", status=1).stdout
    assert "no slot could be checked" in said and "slots in between left no record" in said


@pytest.mark.needs("lua5.2", "lua5.4")
@pytest.mark.parametrize("lua", ["lua5.2", "lua5.4"])
def test_the_dissector_runs_under_both_versions_of_lua(cli, tmp_path, lua):
    """Against a stand-in for Wireshark's API, since this Wireshark has only one of them."""
    cli(f"run --slots 100 {FAULTY} --link serial --capture c.pcapng")
    records = Capture(str(tmp_path / "c.pcapng"))
    packets = "".join(f"{(HEADER.pack(1, *r[1:5]) + r.body).hex()}\n" for r in records)
    argv = [lua, Path(__file__).with_name("wireshark_api.lua"), DISSECTOR]
    lines = subprocess.check_output(argv, input=packets, text=True).splitlines()
    shown = fields(tmp_path / "c.pcapng", "_ws.col.Info")
    assert [line.rstrip() for line in lines] == [info.rstrip() for [info] in shown]


@pytest.fixture
def installed(cli, tmp_path):
    """The environment of a user who has run `macstack wireshark install`."""
    env = {k: v for k, v in os.environ.items() if k != "XDG_CONFIG_HOME"} | {"HOME": str(tmp_path)}
    paths = [line.split()[1] for line in cli("wireshark install", env=env).stdout.splitlines()[:2]]
    yield env
    cli("wireshark uninstall", env=env)
    assert not any(Path(path).exists() for path in paths)


def test_a_running_channel_is_an_interface_even_while_quiet(cli, installed):
    channel = cli.channel("--nodes 1 --slot-time 5ms")
    name = f"macstack-{channel.pid}"
    assert name in subprocess.check_output(["tshark", "-D"], env=installed, text=True)
    quiet = cli.spawn(["tshark", "-l", "-i", name], env=installed)
    wait_for(lambda: "settings" in quiet.out.read_text())
    helpers = psutil.Process(quiet.pid).children(recursive=True)
    quiet.kill()
    for helper in helpers:
        if helper.name() == "dumpcap":
            helper.kill()
    wait_for(lambda: all(map(is_gone, helpers)))

    cli.nodes(1)
    live = cli.spawn(["tshark", "-i", "macstack", "-c", "40"], env=installed)
    assert "1 success from node 1" in live.finish()
    assert channel.poll() is None


def test_a_bus_is_listened_to_passively(cli, installed):
    with Bus(4) as bus:
        for id in (1, 2):
            cli.start(f"node --id {id} --connect {bus.ports[id]}")
        cli.start(f"channel --nodes 2 --bus {bus.ports[0]}")
        port = f"extcap.macstack_bus.port:{bus.ports[3]}"
        live = cli.spawn(["tshark", "-i", "macstack-bus", "-o", port, "-c", "250"], env=installed)
        assert "1 success from node 2" in live.finish()


def test_extcap_ignores_flags_that_it_does_not_know(installed):
    [extcap] = Path(installed["HOME"]).rglob("extcap/macstack")
    argv = [extcap, "--extcap-interfaces", "--extcap-version=9.0", "--log-level", "noisy"]
    assert "{value=macstack-bus}" in subprocess.check_output(argv, text=True)

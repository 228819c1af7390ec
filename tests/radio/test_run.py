"""`run --link radio`, with real processes and in virtual time."""

import json

import pytest

from macstack import InputError, Scenario

FAST = "run --link radio --air-rate 100000"


@pytest.mark.needs("cc")
@pytest.mark.parametrize("length", ["--slots 300 --virtual-time", "--slots 100"])
def test_python_and_c_nodes_heal_on_radios_with_32_byte_frames(cli, length):
    flags = "--frame-limit 32 --payload 21 --firmware 2=host --firmware 3=host --network 7"
    faults = "--fault reboot:slot=20,rate=0.02 --pair-loss all=0.03"
    report = cli.report(f"{FAST} {flags} {faults} --load 0.6 {length} --capture c.pcapng")
    assert {(node["link"], node["state"]) for node in report["nodes"]} == {("radio", "up")}
    assert all(node["delivered"] and node["received"] for node in report["nodes"])
    assert report["declared_collisions"] and not report["duplicates"]
    entries = map(json.loads, cli("decode --json c.pcapng").stdout.splitlines())
    lost = [entry for entry in entries if entry.get("mark") == "lost"]
    assert len(lost) == report["truth"]["lost_frames"] > 0


@pytest.mark.parametrize(
    ("collisions", "usually"), [("silent", "0"), ("capture", "1"), ("garbled", "e")]
)
def test_what_collisions_are_heard_as(cli, collisions, usually):
    flags = f"--protocol backoff --nodes 2 --rates 1,1 --slots 40 --collisions {collisions}"
    truth = cli.report(f"run --link radio --virtual-time {flags}")["truth"]
    heard = {"0": truth["heard_as_idle"], "1": truth["heard_as_success"]}
    heard["e"] = truth["collisions"] - sum(heard.values())
    assert heard[usually] == truth["collisions"] > 0


def test_a_destination_that_cannot_hear_its_sender_is_named(cli):
    report = cli.report(f"{FAST} --virtual-time --nodes 3 --load 0.5 --slots 100 --pair-loss 1-2=1")
    assert [bool(node["delivered"]) for node in report["nodes"]] == [False, True, True]
    assert "node 1 delivered nothing: node 2 confirmed none of the packets" in report["warnings"]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"pair_loss": ["1-3"]}, "as in 1-3=0.5"),
        ({"pair_loss": ["1-5=0.1"]}, "no node 5"),
        ({"pair_loss": ["2-2=0.1"]}, "two different"),
        ({"pair_loss": ["hub-2=2"]}, "from 0 to 1"),
        ({"pair_loss": ["hub-2=1"]}, "every node has to hear the hub"),
        ({"pair_loss": "1-3=1"}, "a list"),
        ({"frame_limit": 32, "payload": 22}, "a frame of 32 bytes holds 21"),
        ({"frame_limit": 31}, "from 32"),
        ({"air_rate": 0}, "from 100"),
        ({"firmware": {2: "qemu"}}, "only the host port"),
        ({"faults": ["mishear:rate=0.1"]}, "--pair-loss"),
        ({"link": "rs485", "collisions": "silent"}, "--link radio"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        Scenario(**{"link": "radio"} | settings)


def test_settings_of_radios_are_named_elsewhere(cli):
    said = cli("run --link memory --slots 5 --air-rate 1200 --pair-loss 1-2=1").stderr
    assert "air_rate is ignored" in said and "pair_loss is ignored" in said

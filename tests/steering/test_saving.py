"""Whatever is done to a run, and whenever, its saved scenario has the same trace."""

import asyncio
import random

import pytest

import macstack
from macstack import InputError, Scenario
from macstack.experiments.simulator import simulate
from macstack.protocols.registry import BUILT_IN
from macstack.runner import remote, requests
from macstack.runner.control import Control
from macstack.runner.launcher import whole_run
from tests.support import Rows, read_trace

FAULTS = [
    "reboot:node={node}",
    "mishear:node={node},as=e",
    "mishear:rate=0.01",
    "jam:slots=3",
    "erase:rate=2%",
    "loss:node={node},rate=1e-1",
    "lost-beacon:node={node},slots=40",
    "bit-error:rate=0.0001",
    "join:node={node},slot={later}",
    "leave:node={node},rate=0.01,slots=5",
]


async def steer(control, draw):
    """It acts in pauses, and in open slots."""
    throttle = control.throttle("step")
    while control.channel.slot < 500:
        node = draw.randint(1, 4)
        if draw.random() < 0.7:
            control.offer(node, draw.randint(1, 6))
        else:
            control.fault(draw.choice(FAULTS).format(node=node, later=control.channel.slot + 9))
        throttle.step(draw.randint(1, 30))
        goal = control.channel.slot + draw.randint(1, 30)
        while throttle.is_stepping and control.channel.slot < goal:
            await asyncio.sleep(0)
    throttle.resume()


@pytest.mark.parametrize(
    ("protocol", "link"),
    [
        *((name, "memory") for name in BUILT_IN),
        ("cima", "unix"),
        ("cima-group", "unix"),
    ],
)
async def test_the_saved_scenario_repeats_the_trace(tmp_path, protocol, link):
    settings = {"protocol": protocol, "link": link, "faults": ["erase:rate=0.01"]}
    control = Control(whole_run(Scenario(slots=700, load=0.3, **settings)))
    control.throttle("pause").pause()
    steering = steer(control, random.Random(f"{protocol} {link}"))
    report, _ = await asyncio.gather(control.emulation.play(tmp_path / "t.csv"), steering)
    (tmp_path / "saved.toml").write_text(remote.carry_out(control, requests.Save()))

    saved = Scenario.read(tmp_path / "saved.toml", link="memory")
    again = await macstack.run(saved, trace=tmp_path / "again.csv")
    simulate(saved, sweep := Rows())
    assert read_trace(tmp_path / "t.csv") == read_trace(tmp_path / "again.csv") == sweep.rows
    assert (again.arrived, again.mean_delay) == (report.arrived, report.mean_delay)
    assert len(saved.offers) > 5 and len(saved.faults) > 2


async def test_recorded_arrivals_are_found_from_anywhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / 'a "b".csv').write_text("slot,node\n0,1\n4,2\n")
    control = Control(whole_run(Scenario(arrivals='a "b".csv', link="memory")))
    control.offer(3, 30)
    (tmp_path / "far").mkdir()
    (tmp_path / "far/saved.toml").write_text(remote.carry_out(control, requests.Save()))
    assert (await macstack.run(Scenario.read("far/saved.toml"))).delivered == 32


async def test_an_offer_can_be_sent_in_its_slot_even_the_first(tmp_path):
    offers = ["node=1,slot=0", "node=1,slot=3,packets=2"]
    scenario = Scenario(nodes=1, load=0, slots=6, link="memory", offers=offers)
    await macstack.run(scenario, trace=tmp_path / "t.csv")
    assert [slot for slot, _, sender in read_trace(tmp_path / "t.csv") if sender] == [0, 3, 4]


@pytest.mark.parametrize(
    ("offer", "words"),
    [
        ("node=2", "say where and when"),
        ("node=5,slot=1", "no node 5"),
        ("node=2,slot=-1", "slot must be a whole number from 0"),
        ("node=2,slot=1,pakets=3", "unknown key 'pakets'"),
        ("node=2,slot=1,packets=1000001", "at most 1,000,000 packets"),
    ],
)
def test_a_bad_offer_is_named(offer, words):
    with pytest.raises(InputError, match=words):
        Scenario(offers=[offer])


def test_a_sweep_does_not_resume_with_other_offers(cli, tmp_path):
    for packets, status in ((5, 0), (6, 2)):
        (tmp_path / "s.toml").write_text(f'offers = ["node=1,slot=0,packets={packets}"]')
        cli("sweep s.toml --slots 50 --seeds 1 --protocols cima --out out", status)

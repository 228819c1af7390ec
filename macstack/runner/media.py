"""Makes the channel that a scenario describes, with the medium that carries its frames."""

from macstack.core import kiss
from macstack.lockstep.bus_channel import BusChannel
from macstack.lockstep.bus_driver import BusDriver
from macstack.lockstep.link_channel import LinkChannel
from macstack.lockstep.link_server import LinkServer
from macstack.lockstep.realtime import Timer
from macstack.lockstep.wake import MAX_SLEEP
from macstack.net.hub import HubDriver
from macstack.net.hub_port import HubTimes
from macstack.net.links.link import SerialOptions
from macstack.net.own_node import OwnNode
from macstack.protocols.recovery import form_for_medium
from macstack.protocols.registry import find_protocol
from macstack.scenario.derived import arrivals_of, faults_of, network_of, slot_time_of
from macstack.scenario.links import HUB, collisions_of, is_radio, pair_loss_of, slot_airtime
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import seconds
from macstack.sim.air import Air, AirSettings
from macstack.sim.hub_channel import V2Channel
from macstack.sim.hub_medium import HubMedium

# In real time, a node that sleeps still has to show that it lives, and to hear the news.
LONGEST_SLEEP = 0.5  # seconds


def link_server(scenario: Scenario, secret: str | None = None) -> LinkServer:
    max_sleep = MAX_SLEEP
    if slot_time := slot_time_of(scenario):
        max_sleep = max(1, min(MAX_SLEEP, int(LONGEST_SLEEP / slot_time)))
    network = network_of(scenario)
    channel = LinkChannel(network, arrivals_of(scenario), faults_of(scenario), max_sleep)
    return LinkServer(channel, seconds(scenario, "timeout"), secret.encode() if secret else None)


def bus_driver(scenario: Scenario) -> BusDriver:
    network = network_of(scenario)
    channel = BusChannel(network, arrivals_of(scenario), faults_of(scenario))
    slot_time = slot_time_of(scenario)
    assert slot_time, "a bus has no lock-step"
    return BusDriver(channel, slot_time, slot_airtime(network, scenario.baud))


def hub_medium(
    scenario: Scenario,
    *,
    rts: bool = False,
    own_node: OwnNode | None = None,
    timer: Timer | None = None,
) -> HubMedium:
    timer = timer or Timer()
    network = network_of(scenario)
    form = form_for_medium(
        scenario.protocol, find_protocol(scenario.protocol), network.hides_collisions
    )
    protocol = form(1, scenario.nodes, scenario.seed)
    channel = V2Channel(
        network, protocol, scenario.link, arrivals_of(scenario), faults_of(scenario)
    )
    times = HubTimes(
        seconds(scenario, "answer_time"), seconds(scenario, "slot_time"), is_radio(scenario)
    )
    driver = HubDriver(channel.hub, SerialOptions(scenario.baud, rts), times, own_node, timer)
    return HubMedium(channel, driver, seconds(scenario, "timeout"), timer)


def air_of(scenario: Scenario, channel: V2Channel) -> Air:
    """It tells the channel what the hub has missed, for the report and the capture."""
    settings = AirSettings(
        rate=scenario.air_rate,
        latency=seconds(scenario, "latency") or 0,
        frame_limit=scenario.frame_limit,
        collisions=collisions_of(scenario),
        pair_loss=pair_loss_of(scenario),
        seed=scenario.seed,
    )

    def note_miss(listener: int, data: bytes) -> None:
        if listener == HUB and (frame := kiss.frame_in(data)):
            channel.note_unheard(frame)

    air = Air(settings)
    air.on_miss = note_miss
    return air

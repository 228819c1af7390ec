"""Makes the channel that a scenario describes, with the medium that carries its frames."""

from macstack.core.frames import protocol_code, unpack
from macstack.core.kiss import without_padding
from macstack.core.slots import HubSettings, Slots
from macstack.core.station import Station
from macstack.lockstep.bus_channel import BusChannel
from macstack.lockstep.bus_driver import BusDriver
from macstack.lockstep.link_channel import LinkChannel
from macstack.lockstep.link_server import LinkServer
from macstack.lockstep.wake import MAX_SLEEP
from macstack.net.driver import random_boot_id
from macstack.net.links.link import Rts
from macstack.protocols.registry import referees_copy
from macstack.scenario.derived import arrivals_of, faults_of, network_of, slot_time_of
from macstack.scenario.links import HUB, collisions_of, is_radio, pair_loss_of, slot_airtime
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import seconds
from macstack.sim.agent import boot_id_of
from macstack.sim.air import Air, AirSettings
from macstack.sim.hub_channel import HubChannel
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
    scenario: Scenario, *, rts: Rts = False, own_node: Station | None = None
) -> HubMedium:
    network = network_of(scenario)
    slots = hub_slots(scenario)
    channel = HubChannel(network, slots, scenario.link, arrivals_of(scenario), faults_of(scenario))
    return HubMedium(channel, own_node, rts, seconds(scenario, "timeout"))


def hub_slots(scenario: Scenario) -> Slots:
    network = network_of(scenario)
    settings = HubSettings(
        nodes=network.nodes,
        protocol=protocol_code(network.protocol, network.hides_collisions),
        network=network.network,
        mtu=network.mtu,
        baud=scenario.baud,
        is_radio=is_radio(scenario),
        guard_s=network.guard / 1e6,
        answer_time_s=seconds(scenario, "answer_time"),
        shortest_slot_s=seconds(scenario, "slot_time") or 0,
        first_slot=network.first_slot,
        boot=boot_id_of(HUB, scenario.seed) if scenario.virtual_time else random_boot_id(),
    )
    protocol = referees_copy(
        network.protocol, network.nodes, network.hides_collisions, network.seed
    )
    return Slots(settings, protocol)


def air_settings(scenario: Scenario) -> AirSettings:
    return AirSettings(
        rate=scenario.air_rate,
        latency=seconds(scenario, "latency") or 0,
        frame_limit=scenario.frame_limit,
        collisions=collisions_of(scenario),
        pair_loss=pair_loss_of(scenario),
        noise=(scenario.noise or 0) if scenario.virtual_time else 0,
        seed=scenario.seed,
    )


def report_misses(air: Air, channel: HubChannel) -> None:
    """Tell the channel what the hub has missed, for the report and the capture."""

    def note_miss(listener: int, data: bytes) -> None:
        if listener == HUB and (raw := without_padding(data)):
            channel.note_unheard(unpack(raw))

    air.on_miss = note_miss

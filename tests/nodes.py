"""Nodes as the tests need them."""

from macstack.lockstep.client import Client
from macstack.lockstep.link import FrameLink
from macstack.net.driver import NodeDriver, random_boot_id
from macstack.net.links import open_link
from macstack.net.links.link import SerialOptions
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent import AgentStation


async def open_frame_link(url, receiver, options):
    link = FrameLink(receiver)
    await open_link(url, link, options)
    return link


def new_client(id, secret=None):
    """A test node of wire 1, which is given frames."""
    return Client(ProtocolChoice(id), random_boot_id(), secret and secret.encode())


def agent_station(id, network=0):
    return AgentStation(ProtocolChoice(id), random_boot_id(), network)


def plain_node(id, url, network=0, baud=115_200):
    """The driver of what a plain `macstack node` runs."""
    driver = NodeDriver(agent_station(id, network), url, SerialOptions(baud))
    driver.load_wire_1()
    return driver

"""A scenario's Python node on wire 2, in the run's own process."""

from collections.abc import Callable

from macstack.core.machine import Notice, Output
from macstack.net.driver import NodeDriver
from macstack.net.links.link import Address, SerialOptions
from macstack.protocols.registry import ProtocolChoice
from macstack.scenario.scenario import Scenario
from macstack.sim.agent import AgentStation, boot_id_of


class LocalNode(NodeDriver):
    """`on_failure` is told its error."""

    def __init__(
        self, scenario: Scenario, id: int, url: Address, on_failure: Callable[[Exception], None]
    ) -> None:
        super().__init__(agent_station(scenario, id), url, SerialOptions(scenario.baud))
        self._on_failure = on_failure

    def handle(self, output: Output) -> None:
        if type(output) is not Notice:  # A pause or a fault is no news to whoever has asked for it.
            super().handle(output)

    def fail(self, error: Exception) -> None:
        super().fail(error)
        self._on_failure(error)


def agent_station(scenario: Scenario, id: int) -> AgentStation:
    choice = ProtocolChoice(id, scenario.protocol, seed=scenario.seed)
    return AgentStation(choice, boot_id_of(id, scenario.seed), scenario.network)

"""The process of one node in a run: `python -m macstack.runner.node_main PARENT ID URL ORDER`.

Where the system can fork, the fork server calls `run_node` instead, which starts much faster.
"""

import json
import logging
import os
import sys
import traceback
from typing import NoReturn, TypedDict

from macstack.errors import MacstackError
from macstack.net.driver import NodeDriver
from macstack.net.event_loop import run_loop
from macstack.net.links import is_socket
from macstack.net.links.link import SerialOptions
from macstack.protocols.plugins import blaming_protocols
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent import AgentStation, boot_id_of
from macstack.system.processes import die_with
from macstack.text import printable


class Order(TypedDict):
    """The settings that all nodes of a run share."""

    protocol: str
    seed: int
    network: int
    baud: int


def run_node(parent: int, id: int, url: str, order: Order) -> NoReturn:
    status = 1
    try:
        die_with(parent, f"macstack-{id}")
        os.dup2(2, 1)  # what a user's protocol prints must not pass for the run's output
        logging.getLogger("macstack").disabled = True  # the launcher says who is missing, and why
        choice = ProtocolChoice(id, order["protocol"], seed=order["seed"])
        station = AgentStation(choice, boot_id_of(id, order["seed"]), order["network"])
        driver = NodeDriver(station, url, SerialOptions(order["baud"]))
        driver.load_wire_1()
        with blaming_protocols():
            run_loop(driver.run(), only_sockets=is_socket(url))
        status = 0
    except MacstackError as error:
        os.write(2, f"macstack: node {id}: {printable(str(error))}\n".encode())
    except Exception:
        traceback.print_exc()
    finally:
        sys.stdout.flush()
        os._exit(status)


def main() -> None:
    parent, id, url, order = sys.argv[1:]
    run_node(int(parent), int(id), url, json.loads(order))


if __name__ == "__main__":
    main()

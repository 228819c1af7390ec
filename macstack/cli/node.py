"""Run one node. By itself it carries the channel's test traffic; --to makes it a pipe like
netcat, and --tun a network interface."""

import argparse
import asyncio
import logging
from contextlib import AsyncExitStack

from macstack.cli import applications, options
from macstack.core.station import Station
from macstack.errors import MacstackError
from macstack.lockstep.codec import Frame
from macstack.net.driver import NodeDriver, random_boot_id
from macstack.net.links import is_socket
from macstack.net.links.link import SerialOptions
from macstack.protocols.base import MAX_NODES
from macstack.protocols.registry import ProtocolChoice
from macstack.sim.agent import AgentStation

log = logging.getLogger("macstack")


def configure(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    node_id = options.whole(1, MAX_NODES)
    add("--id", type=node_id, required=True, metavar="K", help="this node's number, from 1")
    add(
        "--connect",
        required=True,
        metavar="URL",
        help="unix://PATH, tcp://HOST:PORT, or a serial port; it waits for the channel or the hub",
    )
    add("--protocol", default="", metavar="NAME", help="insist on it; needed for module:Class")
    add("--nodes", type=node_id, default=0, metavar="N", help="insist on this network size")
    add(
        "--seed",
        type=options.whole(0, 2**64 - 1),
        metavar="S",
        help="on a bus, the channel's seed for protocols that draw lots (default 1)",
    )
    add("--persist", action="store_true", help="when a run ends, wait for the next hub or channel")
    options.add_network(parser, default=0)
    applications.configure(parser, node_id)
    options.add_baud(parser)
    options.add_rts(parser)
    options.add_secret(parser)
    options.add_capture(parser)


def main(args: argparse.Namespace) -> int:
    applications.check(args)
    if args.secret_file and not is_socket(args.connect):
        log.warning("--secret-file has no effect on a serial port")
    try:
        asyncio.run(_serve(args))
    except asyncio.CancelledError:
        if args.to:
            raise MacstackError("interrupted before the transfer was complete") from None
    return 0


async def _serve(args: argparse.Namespace) -> None:
    choice = ProtocolChoice(
        args.id, args.protocol, args.nodes, 1 if args.seed is None else args.seed
    )
    is_test_node = not (args.to or args.tun)
    station_class = AgentStation if is_test_node else Station
    station = station_class(choice, random_boot_id(), args.network, args.persist)
    serial = SerialOptions(args.baud, args.rts)
    driver = NodeDriver(station, args.connect, serial, options.read_secret(args))
    task = asyncio.current_task()
    assert task
    options.on_signals(task.cancel)
    async with AsyncExitStack() as stack:
        if args.seed is not None:
            stack.callback(asyncio.create_task(_check_seed(driver, args.seed)).cancel)
        if args.network:
            stack.callback(asyncio.create_task(_check_network(driver)).cancel)
        if args.capture:
            _capture(driver, args, stack)
        if is_test_node:
            stack.callback(asyncio.create_task(_announce(driver)).cancel)
            node = driver.load_wire_1()
            await driver.run()
            received = node.status().received
            log.info("the run has ended; node %d received %d packets", node.id, received)
        else:
            await applications.run(driver, args)


async def _check_seed(driver: NodeDriver, seed: int) -> None:
    await driver.joined.wait()
    if driver.node.choice.seed != seed:
        log.warning("--seed is for a bus; this channel gives its own, %d", driver.node.choice.seed)


async def _check_network(driver: NodeDriver) -> None:
    await driver.joined.wait()
    if driver.node.wire == 1:
        log.warning("--network is for a hub's line; a channel has no network id")


async def _announce(driver: NodeDriver) -> None:
    await driver.joined.wait()
    choice = driver.node.choice
    if not driver.heard.is_set():
        log.info("node %d hears its hub, and waits to be called", choice.node)
        await driver.heard.wait()
    log.info(
        "node %d of %d joined (%s, seed %d)", choice.node, choice.nodes, choice.name, choice.seed
    )


def _capture(driver: NodeDriver, args: argparse.Namespace, stack: AsyncExitStack) -> None:
    from macstack.capture.listener import Listener, tap_frames
    from macstack.capture.recorder import Recorder
    from macstack.system.files import check_outputs

    check_outputs([args.capture])
    recorder = Recorder()
    listener = Listener(recorder, args.id, args.network)

    def hear(frame: Frame) -> None:
        if not recorder.sinks:  # only once the link works, so that bad input costs no file
            recorder.open(args.capture)
        listener.hear(frame)

    async def finish() -> None:
        listener.finish()
        await recorder.close(is_hurried=lambda: not driver.has_ended)
        if recorder.missed:
            log.warning("the capture's reader missed %d records", recorder.missed)
        if recorder.problem:
            raise MacstackError(recorder.problem)

    tap_frames(driver, hear)
    stack.push_async_callback(finish)

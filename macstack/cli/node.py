"""Run one node. By itself it carries the channel's test traffic; --to makes it a pipe like
netcat, and --tun a network interface."""

import argparse
import asyncio
import logging
from contextlib import AsyncExitStack

from macstack.cli import applications, options
from macstack.errors import MacstackError
from macstack.lockstep.codec import Frame
from macstack.lockstep.frames import MAX_NODES
from macstack.net.driver import NodeDriver, new_client
from macstack.net.links import is_socket
from macstack.net.links.link import SerialOptions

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
    client = new_client(
        args.id,
        protocol=args.protocol,
        nodes=args.nodes,
        seed=1 if args.seed is None else args.seed,
        network=args.network,
        secret=options.read_secret(args),
    )
    driver = NodeDriver(client, args.connect, SerialOptions(args.baud, args.rts))
    task = asyncio.current_task()
    assert task
    options.on_signals(task.cancel)
    async with AsyncExitStack() as stack:
        if args.seed is not None:
            stack.callback(asyncio.create_task(_check_seed(driver, args.seed)).cancel)
        if args.network:
            stack.callback(asyncio.create_task(_check_network(driver)).cancel)
        if args.capture:
            _capture(driver, args.capture, stack)
        if args.to or args.tun:
            await applications.run(driver, args)
        else:
            stack.callback(asyncio.create_task(_announce(driver)).cancel)
            await driver.run()
            received = client.status().received
            log.info("the run has ended; node %d received %d packets", client.id, received)


async def _check_seed(driver: NodeDriver, seed: int) -> None:
    await driver.joined.wait()
    if driver.client.seed != seed:
        log.warning("--seed is for a bus; this channel gives its own, %d", driver.client.seed)


async def _check_network(driver: NodeDriver) -> None:
    await driver.joined.wait()
    if not driver.client.is_confirmed:
        log.warning("--network is for a hub's line; a channel has no network id")


async def _announce(driver: NodeDriver) -> None:
    await driver.joined.wait()
    client = driver.client
    settings = f"{client.protocol_name}, seed {client.seed}"
    log.info("node %d of %d joined (%s)", client.id, client.nodes, settings)


def _capture(driver: NodeDriver, path: str, stack: AsyncExitStack) -> None:
    from macstack.capture.listener import Listener
    from macstack.capture.recorder import Recorder
    from macstack.system.files import check_outputs

    check_outputs([path])
    recorder = Recorder()
    listener = Listener(recorder, driver.client.id, driver.client.network)

    def hear(frame: Frame) -> None:
        if not recorder.sinks:  # only once the link works, so that bad input costs no file
            recorder.open(path)
        listener.hear(frame)

    async def finish() -> None:
        listener.finish()
        await recorder.close(hurried=not driver.client.finished)
        if recorder.missed:
            log.warning("the capture's reader missed %d records", recorder.missed)
        if recorder.problem:
            raise MacstackError(recorder.problem)

    driver.tap(hear)
    stack.push_async_callback(finish)

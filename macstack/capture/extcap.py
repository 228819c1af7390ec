"""Wireshark's extcap interface: `python -m macstack.capture.extcap`, as extcap(4) describes."""

import argparse
import asyncio
import os
import select
import socket
import sys
import threading
import time
from contextlib import suppress

from macstack.capture.listener import Listener
from macstack.capture.pcapng import LINK_TYPE, PREAMBLE
from macstack.capture.recorder import Recorder
from macstack.capture.tap import running_channels
from macstack.errors import InputError, MacstackError
from macstack.links import Link, SerialOptions, open_link
from macstack.links.link import DEFAULT_BAUD
from macstack.wire.codec import Decoder

_BUS_OPTIONS = f"""\
arg {{number=0}}{{call=--port}}{{display=Serial port}}{{type=string}}{{required=true}}\
{{tooltip=An adapter on the bus, such as /dev/ttyUSB1. Nothing is sent on it}}
arg {{number=1}}{{call=--baud}}{{display=Baud rate}}{{type=integer}}{{default={DEFAULT_BAUD}}}"""


def main() -> int:
    parser = argparse.ArgumentParser(allow_abbrev=False)
    for flag in ("--extcap-interfaces", "--extcap-dlts", "--extcap-config", "--capture"):
        parser.add_argument(flag, action="store_true")
    for flag in ("--extcap-interface", "--fifo", "--port"):
        parser.add_argument(flag, default="")
    parser.add_argument("--baud", type=int, default=DEFAULT_BAUD)
    args, _ = parser.parse_known_args()  # every Wireshark adds flags of its own
    if args.extcap_interfaces:
        print("extcap {version=1.0}")
        print("interface {value=macstack}{display=macstack: the newest channel, or the next}")
        print("interface {value=macstack-bus}{display=macstack: listen to a serial bus}")
        for pid in running_channels():
            print(
                f"interface {{value=macstack-{pid}}}{{display=macstack: channel in process {pid}}}"
            )
    elif args.extcap_dlts:
        print(f"dlt {{number={LINK_TYPE}}}{{name=WIRESHARK_UPPER_PDU}}{{display=macstack}}")
    elif args.extcap_config and args.extcap_interface == "macstack-bus":
        print(_BUS_OPTIONS)
    elif args.capture:
        try:
            _capture(args)
        except MacstackError as error:
            print(f"macstack: {error}", file=sys.stderr)
            return 1
    return 0


def _capture(args: argparse.Namespace) -> None:
    with suppress(BrokenPipeError, KeyboardInterrupt), open(args.fifo, "wb", 0) as fifo:  # noqa: PTH123
        threading.Thread(target=_exit_with_reader, args=(fifo.fileno(),), daemon=True).start()
        if args.extcap_interface == "macstack-bus":
            asyncio.run(_listen(args.port, args.baud, args.fifo))
            return
        # Wireshark waits for the preamble, and the channel may be long in coming.
        fifo.write(PREAMBLE)
        with _connect(args.extcap_interface.partition("-")[2]) as tap:
            tap.recv(len(PREAMBLE), socket.MSG_WAITALL)
            while data := tap.recv(1 << 16):
                fifo.write(data)


def _exit_with_reader(fifo: int) -> None:
    """On a quiet channel no write would ever fail to tell that Wireshark has stopped."""
    poll = select.poll()
    poll.register(fifo, 0)
    if poll.poll()[0][1] & (select.POLLERR | select.POLLHUP):
        os._exit(0)


def _connect(pid: str) -> socket.socket:
    while True:
        for found, path in reversed(running_channels().items()):
            if pid in ("", str(found)):
                tap = socket.socket(socket.AF_UNIX)
                if not tap.connect_ex(str(path)):
                    return tap
                tap.close()
        if pid:
            raise MacstackError(f"the channel in process {pid} has ended")
        time.sleep(0.05)


class _Ear(Link):
    def __init__(self, listener: Listener) -> None:
        super().__init__()
        self.unplugged = asyncio.Event()
        self._listener, self._decoder = listener, Decoder()

    def data_received(self, data: bytes) -> None:
        for frame in self._decoder.feed(data):
            self._listener.hear(frame)

    def closed(self) -> None:
        self.unplugged.set()


async def _listen(port: str, baud: int, fifo: str) -> None:
    recorder = Recorder()
    recorder.open(fifo)
    try:
        if not port:
            raise InputError("name the serial port in the interface's options")
        ear = _Ear(Listener(recorder))
        await open_link(port, ear, SerialOptions(baud))
        await ear.unplugged.wait()
    finally:
        await recorder.close(hurried=False)


if __name__ == "__main__":
    sys.exit(main())

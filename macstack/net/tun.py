"""A node as a Linux TUN interface: each IP packet is one packet on the network."""

import asyncio
import errno
import logging
import os
import socket
import struct
import sys
from collections.abc import Sequence
from contextlib import closing, suppress
from ipaddress import IPv4Interface, IPv6Interface, ip_address, ip_interface

from macstack.core.frames import FLAG_IP
from macstack.errors import InputError, MacstackError
from macstack.net.driver import Driver
from macstack.net.event_loop import background
from macstack.net.packet_socket import PacketSocket
from macstack.text import reason

Address = IPv4Interface | IPv6Interface

_TUNSETIFF, _IFF_TUN_NO_PI = 0x400454CA, 0x1001
_SET_FLAGS, _SET_ADDRESS, _SET_NETMASK, _SET_MTU = 0x8914, 0x8916, 0x891C, 0x8922
_UP_RUNNING_MULTICAST = 0x1041


def require_tun() -> None:
    if sys.platform != "linux":
        raise InputError("--tun needs Linux; here, use a pipe (--to) or macstack.join in Python")


class Tun:
    """It exists until it is closed. Each read or write of `fd` is one IP packet."""

    def __init__(self, name: str) -> None:
        require_tun()
        if not 0 < len(name.encode()) < 16 or set(name) & set("/%: "):
            raise InputError(f"{name!r} is no interface name: use 1 to 15 letters and digits")
        self.name = name
        try:
            self.fd = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
            self._call(self.fd, _TUNSETIFF, struct.pack("H", _IFF_TUN_NO_PI))
        except OSError as error:
            raise self._failure(error) from None

    def bring_up(self, mtu: int) -> None:
        try:
            with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as sock:
                self._call(sock.fileno(), _SET_MTU, struct.pack("i", mtu))
                self._call(sock.fileno(), _SET_FLAGS, struct.pack("H", _UP_RUNNING_MULTICAST))
        except OSError as error:
            raise self._failure(error) from None

    def add_address(self, address: Address) -> None:
        """Raises OSError. An interface takes one IPv4 address this way, and many of IPv6."""
        import fcntl

        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        with socket.socket(family, socket.SOCK_DGRAM) as sock:
            if address.version == 4:
                for request, value in ((_SET_ADDRESS, address.ip), (_SET_NETMASK, address.netmask)):
                    self._call(sock.fileno(), request, struct.pack("H2x4s", family, value.packed))
            else:
                where = address.network.prefixlen, socket.if_nametoindex(self.name)
                fcntl.ioctl(sock, _SET_ADDRESS, struct.pack("16sIi", address.packed, *where))

    def close(self) -> None:
        os.close(self.fd)

    def _call(self, fd: int, request: int, value: bytes) -> None:
        import fcntl

        fcntl.ioctl(fd, request, struct.pack("16s24s", self.name.encode(), value))

    def _failure(self, error: OSError) -> InputError:
        why = reason(error)
        if isinstance(error, PermissionError):
            why = "that needs the privilege CAP_NET_ADMIN and /dev/net/tun; run the node with sudo"
        elif error.errno == errno.ENOENT:
            why = "there is no /dev/net/tun; run `sudo modprobe tun`, or pass it to the container"
        elif error.errno in (errno.EBUSY, errno.EINVAL):
            why = "the name is in use"
        return InputError(f"cannot make the interface {self.name}: {why}")


log = logging.getLogger("macstack")

QUEUE = 16  # short, so that a backlog stays with the kernel, which can manage it
BUFFER = 1024
MIN_MTU = 68  # of IPv4; IPv6 needs 1,280

_IPV4_DESTINATION = slice(16, 20)
_IPV6_DESTINATION = slice(24, 40)
_IPV4_BROADCAST = bytes([255] * 4)


def node_of(address: bytes, nodes: int) -> int | None:
    """The last byte of an address is its node, or above 254 nodes the last two. None is all."""
    ip = ip_address(address)
    is_picked_by_kernel = ip.version == 6 and ip.is_link_local
    if ip.is_multicast or is_picked_by_kernel or address == _IPV4_BROADCAST:
        return None
    node = int.from_bytes(address[-1:] if nodes <= 254 else address[-2:])
    return node if 1 <= node <= nodes else None


def destination(packet: bytes, nodes: int) -> int | None:
    version = packet[0] >> 4
    address = packet[_IPV6_DESTINATION] if version == 6 else packet[_IPV4_DESTINATION]
    return node_of(address, nodes) if len(address) in (4, 16) else None


async def run_tun(driver: Driver, name: str, given: Sequence[str] | None) -> None:
    id = driver.node.id
    high, low = divmod(id, 256)
    try:
        texts = given or (f"10.77.{high}.{low}/16", f"fd77::{id:x}/64")
        addresses = list(map(ip_interface, texts))
    except ValueError as error:
        raise InputError(f"--address: {error}") from None
    with closing(Tun(name)) as tun:
        async with PacketSocket(driver, QUEUE, BUFFER).open() as socket:
            _configure(tun, socket, addresses, required=bool(given))
            try:
                async with background(_send(tun, socket, addresses)):
                    while packet := await socket.receive():
                        with suppress(OSError):  # not IP, or the interface is down
                            os.write(tun.fd, packet.payload)
            finally:
                socket.discard()  # IP expects losses


def _configure(tun: Tun, socket: PacketSocket, addresses: list[Address], required: bool) -> None:
    if socket.mtu < MIN_MTU:
        raise InputError(f"a slot carries {socket.mtu} bytes, too few for IP; {socket.mtu_advice}")
    tun.bring_up(socket.mtu)
    added = []
    for address in addresses:
        if node_of(address.packed, socket.nodes) not in (socket.id, None):
            raise InputError(f"{address.ip} ends in another node's number than {socket.id}")
        try:
            with suppress(FileExistsError):  # it was added before the MTU changed
                tun.add_address(address)
            added.append(str(address))
        except OSError as error:
            problem = f"cannot give {tun.name} the address {address}: {reason(error)}"
            if required:
                raise InputError(problem) from None
            log.warning("%s (IPv6 must be on, and needs an MTU of 1280)", problem)
    log.info("%s is up: %s, MTU %d", tun.name, ", ".join(added), socket.mtu)


async def _send(tun: Tun, socket: PacketSocket, addresses: list[Address]) -> None:
    mtu = socket.mtu
    while (packet := await _read(tun)) and not socket.has_ended:
        if socket.mtu != mtu:  # a new hub or channel has another
            mtu = socket.mtu
            _configure(tun, socket, addresses, required=False)
        if len(packet) <= mtu:
            to = destination(packet, socket.nodes)
            if to != socket.id:
                with suppress(MacstackError):  # `receive` tells how the node ended
                    await socket.send(packet, to, FLAG_IP)


async def _read(tun: Tun) -> bytes:
    loop = asyncio.get_running_loop()
    while True:
        try:
            return os.read(tun.fd, 65_536)
        except BlockingIOError:
            pass
        except OSError:
            raise MacstackError(f"the interface {tun.name} is gone") from None
        readable = asyncio.Event()
        loop.add_reader(tun.fd, readable.set)
        try:
            await readable.wait()
        finally:
            loop.remove_reader(tun.fd)

"""A Linux TUN interface, set up with the calls of netdevice(7)."""

import errno
import os
import socket
import struct
import sys
from ipaddress import IPv4Interface, IPv6Interface

from macstack.errors import InputError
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

"""The serial ports of this computer."""

import re
import sys
from contextlib import suppress
from typing import NamedTuple

from macstack.text import printable

_MAX_SUGGESTIONS = 4


class Port(NamedTuple):
    device: str
    usb_id: str = ""  # vendor and product, as in 0403:6001
    name: str = ""
    serial_number: str = ""


def list_ports() -> list[Port]:
    """USB ports come first, since a board or an adapter is most likely one of them."""
    ports = {port.device: port for port in [*_registered_ports(), *_described_ports()]}
    return sorted(ports.values(), key=_order)


def suggest_ports() -> str:
    """For the message about a port that is missing."""
    ports = list_ports()
    if not ports:
        return "this computer has no serial port just now; is the device plugged in?"
    names = [f"{port.device} ({port.name})" if port.name else port.device for port in ports]
    text = f"this computer has {', '.join(names[:_MAX_SUGGESTIONS])}"
    if len(names) > _MAX_SUGGESTIONS:
        text += ", and more that `macstack ports` lists"
    return printable(text)


def _order(port: Port) -> tuple[bool, str]:
    padded = re.sub(r"\d+", lambda number: number[0].zfill(8), port.device)  # COM9 before COM10
    return not port.usb_id, padded


def _described_ports() -> list[Port]:
    try:
        from serial.tools.list_ports import comports
    except AttributeError:  # Wine lacks one of the functions that it loads.
        return []
    ports = []
    for info in comports():
        name = info.product or info.description.removesuffix(f" ({info.device})")
        if name in ("n/a", info.name):
            name = ""
        if info.product and info.manufacturer and info.manufacturer not in name:
            name = f"{info.manufacturer} {name}"
        usb_id = "" if info.vid is None else f"{info.vid:04x}:{info.pid:04x}"
        ports.append(Port(info.device, usb_id, name, info.serial_number or ""))
    return ports


def _registered_ports() -> list[Port]:
    """Windows's own list. It has no names, but also the virtual ports that pyserial misses."""
    ports: list[Port] = []
    if sys.platform == "win32":
        import winreg

        place = r"HARDWARE\DEVICEMAP\SERIALCOMM"
        with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place) as key:
            _, values, _ = winreg.QueryInfoKey(key)
            for index in range(values):
                _, device, _ = winreg.EnumValue(key, index)
                ports.append(Port(device))
    return ports

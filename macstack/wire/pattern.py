"""The payload of a test packet: its serial, then a ramp that starts at the serial."""

from macstack.wire.frames import MAX_PAYLOAD

MIN_TEST_PAYLOAD = 4
_RAMP = bytes(n % 256 for n in range(256 + MAX_PAYLOAD))


def payload_of(serial: int, size: int) -> bytes:
    start = serial % 256
    return serial.to_bytes(4, "little") + _RAMP[start : start + size - 4]


def serial_of(payload: bytes) -> int:
    return int.from_bytes(payload[:4], "little")

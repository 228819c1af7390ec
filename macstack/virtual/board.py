"""Firmware on a simulation's clock: the host's C node, and an Arduino Uno in simavr."""

from macstack.core.machine import airtime
from macstack.errors import InputError, MacstackError
from macstack.firmware.stepped import Step, SteppedFirmware
from macstack.firmware.toolchain import Image
from macstack.protocols.chance import stream
from macstack.virtual.clock import Timer
from macstack.virtual.media import Line, Medium, Tap

PINS = 20  # of an Uno; 14 to 19 are A0 to A5
ANALOG_PINS = 6
SUPPLY_VOLTS = 5.0
BAUD_TOLERANCE = 0.05  # a UART misreads bytes beyond it

# An Uno gets what it has heard at the start of each step. A node acts on whole frames, so a step
# that ends with the frame, and is shorter than any frame, is exact enough. A hub times first bytes.
SHORT_STEP_S = 250e-6
LONGEST_STEP_S = 1e-3
BYTES_A_STEP = 12


class Board(Tap):
    """It is switched on at once."""

    def __init__(self, medium: Medium, firmware: SteppedFirmware, turnaround_s: float) -> None:
        super().__init__(medium, turnaround_s=turnaround_s)
        self._clock = medium.clock
        self._firmware = firmware
        self._random = stream(medium.seed, "board", self.number)
        self._next_write: Timer | None = None
        firmware.switch_on(self._clock.now, self._random.getrandbits(32))

    def __repr__(self) -> str:
        return f"simulated board {self.number}"

    def reset(self) -> None:
        """Press its reset button. A frame that it is sending breaks off."""
        if self._next_write:
            self._next_write.cancel()
        self.medium.silence(self)
        self._firmware.reset(self._random.getrandbits(32))

    def pin(self, number: int) -> bool:
        """Whether a digital pin is high."""
        raise self._has_no_pins()

    def set_pin(self, number: int, is_high: bool) -> None:
        raise self._has_no_pins()

    def set_analog(self, number: int, volts: float) -> None:
        raise self._has_no_pins()

    def _has_no_pins(self) -> InputError:
        return InputError("the host firmware has no pins; build a sketch for the uno")

    def _finish_step(self) -> Step:
        try:
            step = self._firmware.finish_step()
        except MacstackError as error:
            raise MacstackError(f"{self}, at {self._clock.now:.6f} s: {error}") from None
        if step.sent:
            self._next_write = self._clock.call_at(step.sent_at, self.write, step.sent)
        return step


class HostBoard(Board):
    """The C node has no clock, and runs only when bytes arrive."""

    def hear(self, data: bytes) -> None:
        if not self.is_cut:
            self._firmware.begin_step(self._clock.now, data)
            self._finish_step()


class Uno(Board):
    """It runs a step ahead of the clock. It hears nothing while it sends, so it can also run on
    to the end of a frame, which is then known whole before its first byte is on the line."""

    def __init__(self, medium: Medium, firmware: SteppedFirmware) -> None:
        super().__init__(medium, firmware, turnaround_s=0)
        self.time = medium.clock.now
        self._input = b""
        self._pins = 0

    def reset(self) -> None:
        super().reset()
        self._input = b""
        self._pins = 0

    def pin(self, number: int) -> bool:
        _check_pin(number, PINS, "pins")
        return bool((self._pins >> number) & 1)

    def set_pin(self, number: int, is_high: bool) -> None:
        _check_pin(number, PINS, "pins")
        self._firmware.set_pin(number, bool(is_high))

    def set_analog(self, number: int, volts: float) -> None:
        """0 is A0."""
        _check_pin(number, ANALOG_PINS, "analog inputs")
        if not isinstance(volts, int | float) or not 0 <= volts <= SUPPLY_VOLTS:
            raise InputError(f"an analog input takes 0 to {SUPPLY_VOLTS:g} volts, not {volts!r}")
        self._firmware.set_analog(number, round(1000 * volts))

    def hear(self, data: bytes) -> None:
        if not self.is_cut:
            self._input += data

    def begin_step(self, until: float) -> None:
        self._firmware.begin_step(until, self._input)
        self._input = b""

    def finish_step(self) -> None:
        step = self._finish_step()
        self.time = step.time
        self._pins = step.pins
        line_baud = self.medium.baud
        if step.baud and abs(step.baud / line_baud - 1) > BAUD_TOLERANCE:
            raise MacstackError(
                f"the sketch on {self} runs Serial at about {step.baud} baud, and the line has"
                f" {line_baud}"
            )


def _check_pin(number: int, limit: int, what: str) -> None:
    if not isinstance(number, int) or not 0 <= number < limit:
        raise InputError(f"an Uno has the {what} 0 to {limit - 1}, and no {number!r}")


class _Unos:
    """Those on one line take their steps together, each in its own process."""

    def __init__(self, line: Line) -> None:
        self.members: list[Uno] = []
        self._line = line
        self._clock = line.clock
        self._long_step_s = min(airtime(BYTES_A_STEP, line.baud), LONGEST_STEP_S)
        self._clock.call_later(0, self._gather_input)

    def _gather_input(self) -> None:
        self._line.catch_up()
        self._clock.call_later(0, self._step)  # after the deliveries of this instant

    def _step(self) -> None:
        has_python_hub = bool(self._line.timing_taps)
        step_s = max(self._long_step_s, SHORT_STEP_S) if has_python_hub else SHORT_STEP_S
        until = min(self._clock.now + step_s, self._line.next_frame_end)
        self._clock.call_at(until, self._gather_input)
        due = [uno for uno in self.members if uno.time < until]
        for uno in due:
            uno.begin_step(until)
        for uno in due:
            uno.finish_step()


class Boards:
    """All those on one medium."""

    def __init__(self, medium: Medium, turnaround_s: float) -> None:
        self._medium = medium
        self._turnaround_s = turnaround_s
        self._firmwares: list[SteppedFirmware] = []
        self._unos: _Unos | None = None

    def boot(self, image: Image) -> Board:
        medium = self._medium
        firmware = SteppedFirmware(image)
        self._firmwares.append(firmware)
        if firmware.has_radio != medium.is_packet_radio:
            firmware.close()
            raise InputError(_why_it_does_not_fit(image, firmware.has_radio))
        if not image.is_uno:
            return HostBoard(medium, firmware, self._turnaround_s)
        assert isinstance(medium, Line)
        uno = Uno(medium, firmware)
        self._unos = self._unos or _Unos(medium)
        self._unos.members.append(uno)
        return uno

    def close(self) -> None:
        for firmware in self._firmwares:
            firmware.close()


def _why_it_does_not_fit(image: Image, has_radio: bool) -> str:
    if image.is_uno:
        return "a simulated Uno has no radio; put it on a line, or use the host firmware"
    if has_radio:
        return "this firmware is built for a radio; build it without MACSTACK_RADIO for a line"
    return 'this firmware is built for a line; for radios, add defines={"MACSTACK_RADIO": 1}'

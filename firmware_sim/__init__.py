"""The C node, with what builds and boots it, and simulated serial lines to hang it on."""

from firmware_sim.device import Device
from firmware_sim.lines import Bus, Uart
from firmware_sim.toolchain import Image, build

__all__ = ["Bus", "Device", "Image", "Uart", "build"]

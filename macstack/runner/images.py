"""Builds the firmware that a scenario names."""

import asyncio
import re
from pathlib import Path

from macstack.firmware.toolchain import Image, build
from macstack.scenario.links import has_hub, is_radio
from macstack.scenario.scenario import Scenario
from macstack.scenario.settings import is_sketch

_AGENT_IS_ON = re.compile(rb"(?m)^\s*#\s*define\s+MACSTACK_TEST_AGENT\s+1")


async def build_image(target: str, defines: dict[str, int] | None = None) -> Image:
    """A user's sketch gets only the macros that it asks for, with `#ifndef`."""
    if not is_sketch(target):
        return await asyncio.to_thread(build, target, defines=defines)
    text = Path(target).read_bytes().decode(errors="replace")
    asked_for = {
        name: value
        for name, value in (defines or {}).items()
        if re.search(rf"#\s*ifndef\s+{name}\b", text)
    }
    return await asyncio.to_thread(build, "uno", sketch=target, defines=asked_for)


async def build_with_ids(scenario: Scenario) -> dict[int, Image]:
    """There is no greeting on a shared medium, so each firmware has its id built in."""
    defines = {}
    if scenario.network and has_hub(scenario):
        defines["NETWORK_ID"] = scenario.network
    if is_radio(scenario):
        defines["MACSTACK_RADIO"] = 1
    return {
        node: await build_image(target, {"NODE_ID": node, **defines})
        for node, target in scenario.firmware.items()
    }


def without_test_agent(scenario: Scenario) -> set[int]:
    """The nodes that run a sketch which brings its own traffic, and takes no test packets."""
    return {
        node
        for node, target in scenario.firmware.items()
        if is_sketch(target) and not _AGENT_IS_ON.search(Path(target).read_bytes())
    }

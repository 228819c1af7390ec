"""The stored vectors of KISS and of the coin, and the stored capture of hidden collisions."""

import json
from pathlib import Path

import pytest

from macstack.core import frames as v2
from macstack.core.kiss import Kiss
from macstack.protocols.radio import is_heads
from tests.support import frame_on_air, kiss_encode

HERE = Path(__file__).parent
VECTORS = json.loads((HERE / "kiss-1.json").read_text())


@pytest.mark.parametrize("vector", VECTORS["frames"], ids=lambda vector: vector["kind"])
def test_frames_behind_a_modem(vector):
    values = {k: bytes.fromhex(v) if type(v) is str else v for k, v in vector["fields"].items()}
    frame = getattr(v2, vector["kind"])(**values)
    assert kiss_encode([frame]).hex() == vector["kiss"]
    [on_air] = Kiss().messages(bytes.fromhex(VECTORS["setup"] + vector["kiss"]))
    assert frame_on_air(on_air) == frame


@pytest.mark.parametrize("vector", VECTORS["coins"], ids=lambda vector: vector["node"])
def test_the_coin(vector):
    for slot, toss in enumerate(vector["tosses"], vector["first_slot"]):
        assert is_heads(slot, vector["node"]) == (toss == "H")


def test_the_capture(cli):
    lines = cli(f"decode --json {HERE}/capture-1-radio.pcapng").stdout.splitlines()
    marks = [(entry["slot"], entry.get("mark")) for entry in map(json.loads, lines)]
    assert {(16, "success"), (16, "collided"), (20, "lost")} <= set(marks)
    said = cli(f"verify {HERE}/capture-1-radio.pcapng", status=1).stdout
    assert "slot 16: node 2 sent out of turn" in said

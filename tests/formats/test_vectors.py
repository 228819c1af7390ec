"""The vectors for a minimal node and for pipes, and the node that is written from the docs."""

import json
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from macstack.lockstep.codec import Decoder, pack
from macstack.net.pipe import segments
from tests.formats.minimal_node import MinimalNode, cobs_decode, cobs_encode
from tests.support import VECTORS, read_trace

HERE = Path(__file__).parent
MINIMAL = json.loads((HERE / "wire-1-minimal.json").read_text())
PIPE = json.loads((HERE / "pipe-1.json").read_text())


def packets(entries, address):
    return [(entry[address], bytes.fromhex(entry["payload"])) for entry in entries]


def test_a_minimal_node_holds_the_minimal_conversation():
    node = MinimalNode(MINIMAL["node"]["id"], MINIMAL["node"]["boot"])
    for step in MINIMAL["conversation"]:
        node.queue += packets(step["queue"], "dst")
        node.received.clear()
        assert node.feed(bytes.fromhex(step["in"])).hex() == step["out"], step["note"]
        assert node.received == packets(step["received"], "src"), step["note"]


def test_the_minimal_conversation_uses_all_that_is_needed_and_nothing_optional():
    optional = MINIMAL["optional"]
    stream = "".join(step["in"] + step["out"] for step in MINIMAL["conversation"])
    used = set()
    for frame in Decoder().feed(bytes.fromhex(stream)):
        kind = type(frame).__name__
        used.add(kind)
        for field in optional["fields"].get(kind, ()):
            assert getattr(frame, field) in (0, b"", bytes(16)), frame
        for flag in optional["flags"].get(kind, ()):
            assert not frame.flags & flag, frame
    kinds = {vector["kind"] for vector in VECTORS["frames"]}
    assert used - {"Damaged"} == kinds - set(optional["frames"])


@pytest.mark.parametrize("vector", VECTORS["frames"], ids=lambda vector: vector["kind"])
def test_cobs_as_the_docs_explain_it(vector):
    wire = bytes.fromhex(vector["wire"])
    (frame,) = Decoder().feed(wire)
    assert cobs_encode(pack(frame)) == wire.strip(b"\0")
    assert cobs_decode(wire.strip(b"\0")) == pack(frame)


def serve(node, path):
    with socket.socket(socket.AF_UNIX) as link:
        link.settimeout(60)
        link.connect(str(path))
        while data := link.recv(4096):
            if answer := node.feed(data):
                link.sendall(answer)


def test_minimal_nodes_give_the_trace_of_macstacks_own(cli, tmp_path):
    """Node 1 is macstack's. It sends test packets to node 2, while nodes 2 and 3 talk."""
    payloads = [bytes([number]) * 16 for number in range(60)]
    rows = [f"0,{node}" for node in (1, 2, 3) for _ in payloads]
    (tmp_path / "arrivals.csv").write_text("\n".join(["slot,node", *rows]))
    faults = [
        "erase:rate=0.1",
        "mishear:node=3,rate=0.03",
        "jam:slot=20,slots=3",
        "lost-beacon:node=2,slot=30,slots=7",
        "lost-beacon:node=3,slot=60,slots=40",
        "bit-error:node=2,rate=0.0003",
    ]
    flags = "--nodes 3 --slots 400 --arrivals arrivals.csv --fault " + " --fault ".join(faults)
    two = MinimalNode(2, boot=1)
    two.queue += [(3, payload) for payload in payloads]
    three = MinimalNode(3, boot=1)
    three.queue += [(2, payload) for payload in payloads]

    channel = cli.channel(f"{flags} --trace minimal.csv")
    cli.nodes(1)
    with ThreadPoolExecutor() as pool:
        for served in [pool.submit(serve, node, tmp_path / "channel") for node in (two, three)]:
            served.result()
    report = channel.report()
    assert "nodes 2, 3 gave no counters at the end" in report["warnings"][0]

    cli(f"run {flags} --link memory --trace own.csv")
    assert read_trace(tmp_path / "minimal.csv") == read_trace(tmp_path / "own.csv")
    assert (report["delivered"], report["missed"]) == (180, 0)
    assert two.received == [(3, payload) for payload in payloads]
    assert three.received == [(2, payload) for payload in payloads]


@pytest.mark.parametrize("vector", PIPE["segments"], ids=lambda vector: vector["kind"])
def test_pipe_segments(vector):
    values = {k: bytes.fromhex(v) if type(v) is str else v for k, v in vector["fields"].items()}
    segment = getattr(segments, vector["kind"])(**values)
    assert segments.pack(segment).hex() == vector["payload"]
    unpacked = segments.unpack(bytes.fromhex(vector["payload"]))
    assert type(unpacked) is type(segment)
    assert unpacked == segment


@pytest.mark.parametrize("vector", PIPE["ignored"], ids=lambda vector: vector["note"])
def test_payloads_that_are_no_segment(vector):
    assert segments.unpack(bytes.fromhex(vector["payload"])) is None

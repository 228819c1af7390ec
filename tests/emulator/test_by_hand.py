"""`channel` and `node`, started one by one, among strangers and across hosts."""

import os
import re
import socket
import zlib

import pytest

from firmware_sim import Uart
from macstack.core.frames import Damaged
from macstack.lockstep import frames as wire
from macstack.lockstep.codec import encode
from macstack.lockstep.frames import Bye, Hello, Reason
from tests.core.machines import of_unknown_kind
from tests.nodes import new_client
from tests.support import Client, read_trace, wait_for


def same_as_in_memory(cli, flags):
    cli(f"run --link memory --trace m.csv {flags}")
    return read_trace(cli.folder / "t.csv") == read_trace(cli.folder / "m.csv")


def test_links_mix_and_nodes_may_start_first(cli):
    [early] = cli.nodes(1)
    early.says("waiting for the channel")
    with Uart(baud=4_000_000) as cable:
        serial = cli.start(f"node --id 3 --connect {cable.ports[1]}")
        flags = "--nodes 3 --slots 600"
        channel = cli.channel(f"{flags} --trace t.csv --listen tcp://127.0.0.1:0 {cable.ports[0]}")
        url = re.search(r"tcp://[\d.:]+", channel.err.read_text())[0]
        late = cli.start(f"node --id 2 --connect {url}")
        assert [node["link"] for node in channel.report()["nodes"]] == ["unix", "tcp", "serial"]
        for node in (early, late, serial):
            node.finish()
    assert same_as_in_memory(cli, flags)


def test_a_restarted_node_rejoins(cli):
    channel = cli.channel("--nodes 2 --trace t.csv")
    _, second = cli.nodes(1, 2)
    cli.wait_for_trace()
    second.kill()
    channel.says("node 2 closed its link")
    cli.nodes(2)
    channel.says("node 2 has rebooted")
    size = (cli.folder / "t.csv").stat().st_size
    wait_for(lambda: (cli.folder / "t.csv").stat().st_size > size + 20_000)
    channel.terminate()
    report = channel.report()
    assert (report["duplicates"], report["nodes"][1]["state"]) == (0, "up")
    assert report["collisions"] <= 2
    assert {sender for *_, sender in read_trace(cli.folder / "t.csv")[-200:]} == {1, 2, None}


@pytest.mark.parametrize("end", ["kill", "terminate"])
def test_nodes_reconnect_to_a_restarted_channel(cli, end):
    first = cli.channel("--nodes 2 --trace old.csv")
    nodes = cli.nodes(1, 2)
    cli.wait_for_trace("old.csv")
    getattr(first, end)()
    first.wait()
    flags = "--nodes 2 --slots 500 --seed 5 --protocol cima-last"
    assert cli.channel(f"{flags} --trace t.csv").report()["duplicates"] == 0
    assert same_as_in_memory(cli, flags)
    for node in nodes:
        node.finish()


def test_strangers_are_refused_and_change_nothing(cli):
    flags, path = "--nodes 2 --slots 400", cli.folder / "channel"
    channel = cli.channel(f"{flags} --trace t.csv --timeout off")
    cli.nodes(1)[0].says("joined")
    other_version = b"\x27hello" + zlib.crc32(b"\x27hello").to_bytes(4, "little")
    strangers = {
        Reason.JUNK: Damaged(b"GET / HTTP/1.1\r\n", ""),
        Reason.VERSION: Damaged(other_version, ""),
        Reason.TAKEN: Hello(1),
        Reason.ID: Hello(3),
        Reason.PROTOCOL: Hello(2, protocols=b"tdma"),
        Reason.SIZE: Hello(2, nodes=5),
    }
    with Client(path) as silent, Client(path) as member:
        node, visited = new_client(2), False
        while not node.finished:
            frame = member.next()
            if type(frame) is wire.Beacon and frame.slot > 100 and not visited:
                visited = True
                for reason, greeting in strangers.items():
                    with Client(path) as stranger:
                        stranger.send(greeting)
                        assert stranger.expect(Bye).reason == reason
                assert silent.expect(Bye).reason == Reason.SILENT
                member.send(wire.Data(frame.slot, 1, 2, 0, 0, 0, 0, 0, 0, b"forged"))
                assert member.expect(Bye).reason == Reason.SOURCE
            if answer := node.receive(frame):
                member.send(answer)
    assert len(channel.report()["refusals"]) == len(strangers) + 2
    assert same_as_in_memory(cli, flags)


def test_a_refused_node_says_why(cli):
    cli.channel("--nodes 2")
    done = cli(f"node --id 1 --protocol tdma --connect {cli.url}", status=1)
    assert "it runs tdma, and the network runs cima" in done.stderr
    assert ((cli.folder / "channel").stat().st_mode & 0o077) == 0


def test_across_hosts_only_with_the_secret(cli, hosts):
    hosts.run(0, f"ip link add near type veth peer name far netns {hosts.names[1]}")
    for host, name in enumerate(("near", "far")):
        hosts.run(host, f"ip address add 10.9.0.{host + 1}/24 dev {name}")
        hosts.run(host, f"ip link set {name} up")
    url, flags = "tcp://10.9.0.1:7400", "--nodes 2 --slots 500"
    line = f"channel {flags} --listen {url} --trace t.csv"
    unguarded = cli.start(line, hosts.within(0))
    unguarded.says("give a secret")
    unguarded.finish(status=2)

    (cli.folder / "secret").write_bytes("open sesame\r\n".encode("utf-16"))
    channel = cli.start(f"{line} --secret-file secret", hosts.within(0))

    def node(id, host, secret):
        env = os.environ | {"MACSTACK_SECRET": secret}
        line = f"node --id {id} --connect {url} --capture {id}.pcapng"
        return cli.start(line, hosts.within(host), env=env)

    for secret in ("", "wrong"):
        guesser = node(2, 1, secret)
        guesser.says("does not know the channel's secret")
        guesser.finish(status=1)
    for process in (node(1, 0, "open sesame"), node(2, 1, "open sesame"), channel):
        process.finish()
    assert same_as_in_memory(cli, flags)
    assert b"sesame" not in (cli.folder / "2.pcapng").read_bytes()

    cli.start(f"{line} --no-secret", hosts.within(0))
    node(1, 1, "").says("joined")
    node(2, 1, "open sesame").says("does not know this node's secret")


def test_a_node_that_persists_serves_one_channel_after_another(cli):
    node = cli.start(f"node --id 1 --persist --connect {cli.url}")
    for run in (1, 2):
        assert cli.channel("--nodes 1 --slots 100").report()["delivered"] > 50
        node.says("the channel has ended its run; waiting for the next", times=run)
    node.terminate()
    node.finish()


def test_a_channel_of_an_unknown_version_is_named(cli):
    with socket.create_server(("127.0.0.1", 0)) as server:
        node = cli.start(f"node --id 1 --connect tcp://127.0.0.1:{server.getsockname()[1]}")
        with server.accept()[0] as connection:
            connection.sendall(encode([of_unknown_kind(0x31)]))
            node.finish(status=1)
    assert "the channel speaks wire version 3, not 1 or 2" in node.err.read_text()

"""Links on sockets."""

import asyncio
import socket
from unittest import mock

import pytest

from macstack.lockstep.codec import encode
from macstack.lockstep.frames import Bye, Reason
from macstack.net.event_loop import run_loop
from macstack.net.links.link import SerialOptions
from macstack.sim.agent_frames import Query
from tests.nodes import open_frame_link


@pytest.mark.parametrize("on_uvloop", [False, True])
def test_the_last_frame_arrives_though_a_write_has_failed_first(tmp_path, monkeypatch, on_uvloop):
    monkeypatch.chdir(tmp_path)
    receiver = mock.Mock()

    async def write_to_a_closed_socket(server):
        closed = asyncio.Event()
        receiver.link_closed.side_effect = closed.set
        link = await open_frame_link("unix://channel", receiver, SerialOptions())
        with server.accept()[0] as connection:
            connection.sendall(encode([Bye(Reason.DONE)]))
        link.send([Query(1)])
        await closed.wait()

    with socket.socket(socket.AF_UNIX) as server:
        server.bind("channel")
        server.listen()
        run_loop(write_to_a_closed_socket(server), only_sockets=on_uvloop)
    assert receiver.mock_calls[1:] == [
        mock.call.frames_received([Bye(Reason.DONE)]),
        mock.call.link_closed(),
    ]


async def test_a_link_opens_where_keep_alive_cannot_be_tuned(monkeypatch):
    monkeypatch.setattr(socket, "TCP_KEEPCNT", 999)
    with socket.create_server(("127.0.0.1", 0)) as server:
        url = f"tcp://127.0.0.1:{server.getsockname()[1]}"
        link = await open_frame_link(url, mock.Mock(), SerialOptions())
        assert link.is_open
        link.close()

"""The page's server, spoken to by hand."""

import json
import signal
import socket
from contextlib import closing, suppress
from http.client import HTTPConnection
from urllib.parse import urlsplit

import psutil
import pytest

from macstack.capture.picture import find_stretch
from macstack.capture.reader import Capture
from tests.support import wait_for


def fetch(url, body=None, **headers):
    parts = urlsplit(url)
    with closing(HTTPConnection(parts.netloc, timeout=20)) as connection:
        connection.request("POST" if body else "GET", url.partition(parts.netloc)[2], body, headers)
        response = connection.getresponse()
        return response.status, response.read()


def view(url):
    return json.loads(fetch(f"{url}view")[1])


def test_only_its_user_gets_in(serve):
    run, url = serve("run --paused --link memory")
    root, token, _ = url.rsplit("/", 2)
    step = b'{"type": "step", "slots": 1}'
    listening = [c.laddr.ip for c in psutil.Process(run.pid).net_connections() if not c.raddr]
    assert listening == ["127.0.0.1"]
    for path in ("control", f"{token[:-1]}/control", f"{token}0/control", "%C3%A9/control"):
        assert fetch(f"{root}/{path}", step)[0] == 403
    for host in ("example.org", "localhost.example.org", "127.0.0.1.example.org:80", ""):
        assert fetch(f"{url}control", step, Host=host)[0] == 403
    for origin in ("null", "http://127.0.0.1:1", "https://example.org"):
        assert fetch(f"{url}control", step, Origin=origin)[0] == 403
    for path in ("../server.py", "..%2Fserver.py", "%2Fetc%2Fpasswd"):
        assert fetch(url + path)[0] == 404
    assert fetch(f"{url}control", step + 5000 * b" ")[0] == 413
    for junk in (b"[" * 4000, b"\xff", b'{"type": "step", "slots": -1}', b'{"type": "eval"}'):
        assert fetch(f"{url}control", junk)[0] == 400
    with socket.create_connection(("127.0.0.1", urlsplit(url).port)) as raw:
        raw.sendall(b"\x00\xff junk\r\n\r\n")
        assert b" 400 " in raw.recv(100)
    tunnel = {"Host": "localhost:8080", "Origin": "http://localhost:8080"}
    assert fetch(f"{url}control", step, **tunnel)[0] == 200
    wait_for(lambda: view(url)["slots"])
    run.send_signal(signal.SIGINT)
    assert run.report()["slots"] == 1
    assert run.err.read_text().count("macstack:") == 1


def test_a_browser_that_reads_nothing_holds_no_run_up(serve):
    run, url = serve("run --paused --link memory --nodes 64 --slots 3000")
    fetch(f"{url}control", b'{"type": "step", "slots": 200}')
    parts = urlsplit(url)
    with socket.socket() as browser:
        browser.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
        browser.connect(("127.0.0.1", parts.port))
        browser.sendall(200 * f"GET {parts.path}view HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
        with suppress(ConnectionError):  # The run can end before it has answered.
            fetch(f"{url}control", b'{"type": "resume"}')
        assert run.report()["slots"] == 3000


@pytest.mark.parametrize(
    "flags", ["--link memory", "--link memory --protocol cima-group", "--link rs485"]
)
def test_the_timeline_agrees_with_the_capture(serve, tmp_path, flags):
    faults = "--fault reboot:node=2,slot=5+erase:rate=0.1+lost-beacon:slot=20,slots=2"
    run, url = serve(f"run {flags} {faults} --capture c.pcapng")
    wait_for(lambda: view(url)["status"]["slot"] > 40)
    slots = view(url)["slots"]
    run.send_signal(signal.SIGINT)
    run.finish()
    capture = Capture(str(tmp_path / "c.pcapng"))
    columns = find_stretch(capture, "", slots[0]["number"], slots[-1]["number"]).columns
    for slot, column in zip(slots, columns, strict=True):
        assert (slot["feedback"], slot["bounds"]) == (column.feedback, column.bounds)
        if column.shows_all_senders and "L" not in column.signs.values():
            assert {*slot["owners"], *slot["failed"], slot["winner"]} - {0} == set(column.signs)

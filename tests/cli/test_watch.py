import re
import shlex
import subprocess
import time

import psutil
import pytest

from tests.support import MACSTACK, wait_for

pytestmark = pytest.mark.needs("tmux")


@pytest.fixture
def tmux(tmp_path):
    def command(*words):
        argv = ["tmux", "-S", "tmux", "-f", "/dev/null", *words]
        return subprocess.run(argv, cwd=tmp_path, capture_output=True, text=True).stdout

    command("new-session", "-d", "-x", "80", "-y", "24", "sh")
    yield command
    command("kill-server")


def screen_with(tmux, pattern):
    return wait_for(lambda: re.search(f"(?s).*{pattern}.*", tmux("capture-pane", "-p")))[0]


def test_64_nodes_fit_and_the_terminal_is_restored(tmux):
    line = f"{shlex.join(MACSTACK)} run --watch --nodes 64 --slots 99999999 >/dev/null"
    tmux("send-keys", f"echo be''fore; {line}; echo af''ter $?", "Enter")
    screen = screen_with(tmux, r"slot \d,\d{3}.*lost \? unseen")
    assert sorted(map(int, re.findall(r"(\d+)u\+", screen))) == list(range(1, 65))
    assert "before" not in screen
    tmux("send-keys", "C-c")
    assert "before" in screen_with(tmux, "after 0")
    assert tmux("display", "-p", "#{alternate_on} #{cursor_flag}") == "0 1\n"


def test_a_stall_shows_as_skipped_slots(tmux):
    line = f"{shlex.join(MACSTACK)} run --watch --link memory --slot-time 100ms --slots 9999"
    tmux("send-keys", f"exec sh -c {shlex.quote(f'{line}; true')}", "Enter")
    screen_with(tmux, r"slot [1-9]")
    [run] = psutil.Process(int(tmux("display", "-p", "#{pane_pid}"))).children()
    run.suspend()
    time.sleep(0.5)
    run.resume()
    assert re.search(r"skipped [1-9]", screen_with(tmux, r"\n[\d.]*__"))


def test_a_run_shows_its_progress_and_then_only_its_summary(tmux):
    tmux("send-keys", f"{shlex.join(MACSTACK)} run --slots 9999999", "Enter")
    screen_with(tmux, r"\d,\d{3} of 9,999,999 slots")
    tmux("send-keys", "C-c")
    assert "of 9,999,999" not in screen_with(tmux, "Theorem 2")

"""The parent of a run's node processes: `python -m macstack.runner.fork_server`.

It imports the node once and forks, so nodes start quickly and share their memory. Its input
is one line of JSON. Its output is a line `ID WHAT` for each node that ends. When its input
closes, because the launcher is done or dead, it kills the nodes and tidies up.
"""

import gc
import json
import os
import shutil
import signal
import sys
import threading
from contextlib import suppress
from importlib import import_module

from macstack.net.links import is_socket, module_for
from macstack.protocols.registry import find_protocol
from macstack.runner.node_main import Order, run_node
from macstack.system.processes import how_it_ended
from macstack.text import reason


def main() -> None:
    line = sys.stdin.readline()
    if not line:
        return
    urls, order, folder = json.loads(line)
    _import_what_nodes_need(urls, order)
    gc.freeze()  # otherwise each child's collector would write to, and so copy, every shared page
    children = _fork_nodes(urls, order)
    killer = threading.Thread(target=_kill_at_end_of_input, args=(children, folder))
    killer.start()
    while children:
        pid, status = os.wait()
        _tell(children.pop(pid), how_it_ended(os.waitstatus_to_exitcode(status)))
    killer.join()


def _import_what_nodes_need(urls: dict[str, str], order: Order) -> None:
    find_protocol(order["protocol"])
    import_module("macstack.lockstep.both_wires")
    for url in set(urls.values()):
        module_for(url)
    if all(map(is_socket, urls.values())):
        import_module("uvloop")
    else:
        import_module("macstack.net.links.serial_port")  # a modem needs it too


def _fork_nodes(urls: dict[str, str], order: Order) -> dict[int, int]:
    """Returns the nodes by their process ids."""
    parent = os.getpid()
    children = {}
    for id, url in urls.items():
        node = int(id)
        try:
            pid = os.fork()
        except OSError as error:
            _tell(node, f"could not be started: {reason(error)}; see `ulimit -u`")
            break
        if pid == 0:
            run_node(parent, node, url, order)
        children[pid] = node
    return children


def _tell(node: int, what: str) -> None:
    with suppress(OSError):
        os.write(1, f"{node} {what}\n".encode())


def _kill_at_end_of_input(children: dict[int, int], folder: str | None) -> None:
    os.read(0, 1)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # nobody reads any more
    for pid in list(children):
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    if folder:
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    main()

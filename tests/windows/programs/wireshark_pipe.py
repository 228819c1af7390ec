"""Starts the installed extcap as Wireshark does, and saves what it writes to the named pipe."""

import _winapi
import subprocess
import sys
from pathlib import Path

PIPE = r"\\.\pipe\wireshark_extcap_test"

extcap, size, *flags = sys.argv[1:]
pipe = _winapi.CreateNamedPipe(PIPE, _winapi.PIPE_ACCESS_DUPLEX, 0, 1, 65536, 65536, 300, 0)
print(subprocess.check_output([extcap, "--extcap-interfaces"], text=True))
program = subprocess.Popen([extcap, "--capture", "--fifo", PIPE, *flags])
try:
    _winapi.ConnectNamedPipe(pipe)
except OSError as error:
    assert error.winerror == _winapi.ERROR_PIPE_CONNECTED
data = b""
while len(data) < int(size):
    data += _winapi.ReadFile(pipe, 4096)[0]
Path("live.pcapng").write_bytes(data)
_winapi.CloseHandle(pipe)
sys.exit(program.wait(20))

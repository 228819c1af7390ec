"""Files, processes and sockets, the same on Linux, macOS and Windows."""

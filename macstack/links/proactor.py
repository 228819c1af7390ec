"""Closes a socket under asyncio's event loop for Windows, the proactor."""

import asyncio
import logging

_MAX_LAST_BYTES = 8192  # A peer with more than this waiting has stopped reading.


def close(transport: asyncio.Transport) -> None:
    """Close at once. Only the proactor needs a moment, since it holds back a second write, such
    as a Bye, until it has been told that the first is done."""
    is_proactor = type(transport).__module__ == "asyncio.proactor_events"
    if is_proactor and transport.get_write_buffer_size() <= _MAX_LAST_BYTES:
        transport.close()
    else:
        transport.abort()


def hide_resets() -> None:
    """The proactor logs a traceback when it closes a socket that the peer has reset."""
    logging.getLogger("asyncio").addFilter(_is_no_reset)


def _is_no_reset(record: logging.LogRecord) -> bool:
    is_reset = record.exc_info and isinstance(record.exc_info[1], ConnectionError)
    return not (is_reset and "_call_connection_lost" in record.getMessage())

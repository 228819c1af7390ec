"""The wire format: frames and their framing on a byte stream. No I/O."""

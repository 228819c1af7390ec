"""Captures: pcapng, decoding, checking, and Wireshark."""

"""Wire 2 without I/O: its frames, the station and the hub. Time and randomness are handed in."""

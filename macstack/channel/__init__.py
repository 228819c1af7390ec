"""The collision channel, its faults and its accounts. No I/O, and no protocol."""

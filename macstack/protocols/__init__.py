"""The access protocols: Algorithm 1 and its relatives. No frames, I/O or clock."""

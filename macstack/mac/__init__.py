"""Access protocols and the node state machine. No I/O and no clock."""

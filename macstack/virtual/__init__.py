"""Virtual time: the shipped hub, nodes and firmware on a simulated line or on simulated radios."""

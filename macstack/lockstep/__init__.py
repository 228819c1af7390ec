"""Wire 1 and its channel, in lock-step or in real time. Nothing of wire 2 depends on it."""

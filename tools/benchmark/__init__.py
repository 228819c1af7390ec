"""Every speed and memory target, beside its baseline in the same run."""

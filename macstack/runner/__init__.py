"""A scenario's run on either wire: its launcher, its control and its report."""

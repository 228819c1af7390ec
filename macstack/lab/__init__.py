"""Scenarios, traffic, the process launcher, reports, sweeps and plots."""

"""Runs of the installed commands on simulated scans: the demo and the self-check."""

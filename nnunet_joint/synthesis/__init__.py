"""Simulated artefacts and simulated scans."""

"""Grids, scans on them, filters and registration."""

"""A file or folder for each paper: its settings, its network, its loss terms and what it does at prediction."""

NO_ADAPTATION = "none"
"""Marks the results of a model that predicts with its weights as they are. Reading it here imports no PyTorch."""

"""A file or folder for each paper: its settings, its network, its loss terms and what it does at prediction."""

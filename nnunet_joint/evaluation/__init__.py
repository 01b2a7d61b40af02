"""Scores against partial references, and pictures of results."""

"""Scores against partial references, and comparisons of models."""

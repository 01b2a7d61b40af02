"""Rotations as 3×3 matrices."""

from itertools import permutations, product

import numpy as np

from nnunet_joint.geometry.grid import Grid


def degrees_of(rotation: np.ndarray) -> float:
    return float(np.degrees(np.arccos(np.clip((np.trace(rotation) - 1) / 2, -1, 1))))


def right_angles() -> list[np.ndarray]:
    """The 24 rotations that lay axes on axes, the identity first."""
    turns = (np.eye(3)[list(axes)] * signs for axes in permutations(range(3)) for signs in product((1, -1), repeat=3))
    return [turn for turn in turns if np.linalg.det(turn) > 0]


def axes_of(grid: Grid) -> np.ndarray:
    """The directions that the network takes as right, anterior and superior."""
    axes = grid.canonical_affine[:3, 2::-1]
    return axes / np.linalg.norm(axes, axis=0)


def tilt_degrees(grid: Grid, rotation: np.ndarray) -> float:
    return degrees_of(axes_of(grid).T @ rotation)

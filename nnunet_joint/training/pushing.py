"""A mass that grows and pushes the tissue aside. Arrays are in 2D or 3D."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.geometry.filters import blur

# The push fades over about this distance from the edge of the mask, which does not give way.
_FADING_MM = 6.0


def push_aside(
    images: np.ndarray, labels: np.ndarray, mass: np.ndarray, spacing_mm: Sequence[float], strength: float
) -> tuple[np.ndarray, np.ndarray]:
    """Images (channel, *space) and their labels, moved away from the voxels of `mass`. The scan keeps its outline.

    Tissue moves down the slope of the blurred mask, at most by `strength` times that blur, which grows with the mass.
    Up to 0.6, a round mass folds no tissue over.
    """
    if not strength or not mass.any():
        return images, labels
    edge_mm = (np.count_nonzero(mass) * math.prod(spacing_mm)) ** (1 / mass.ndim)
    sigma_mm = 4 + 0.4 * edge_mm
    mask = labels != OUTSIDE
    slopes = np.stack(np.gradient(blur(mass.astype(np.float32), spacing_mm, sigma_mm), *spacing_mm))
    steepest = max(float(np.sqrt(np.square(slopes).sum(0).max())), 1e-9)
    slopes *= strength * sigma_mm / steepest * (2 * blur(mask.astype(np.float32), spacing_mm, _FADING_MM) - 1).clip(0)
    indices: list[np.ndarray] = list(np.indices(mass.shape, np.float32, sparse=True))
    axes = zip(indices, list(slopes), spacing_mm, mass.shape, strict=True)
    places = [(2 * (index + slope / step) + 1) / size - 1 for index, slope, step, size in axes]
    grid = torch.from_numpy(np.stack(places[::-1], -1).astype(np.float32))[None]

    def move(values: np.ndarray, mode: str) -> np.ndarray:
        given = torch.from_numpy(values.astype(np.float32))[None]
        return functional.grid_sample(given, grid, mode, "border", align_corners=False)[0].numpy()

    inside = move(labels[None], "nearest")[0].clip(0).astype(labels.dtype)
    return move(images, "bilinear"), np.where(mask, inside, labels)

"""Masks, and values at voxels drawn from them, in 2D or 3D."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def dilate(masks: Tensor, radii: Sequence[int]) -> Tensor:
    """Boolean (batch, *space), grown by a box."""
    for axis, radius in enumerate(radii, 1):
        size = masks.shape[axis]
        grown = masks.clone()
        for shift in range(1, min(radius, size - 1) + 1):
            grown.narrow(axis, shift, size - shift).logical_or_(masks.narrow(axis, 0, size - shift))
            grown.narrow(axis, 0, size - shift).logical_or_(masks.narrow(axis, shift, size - shift))
        masks = grown
    return masks


def draw(mask: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """(voxel, axis): the indices of `count` of a mask's voxels, drawn with replacement. None if it is empty."""
    voxels = mask.nonzero()
    return voxels[torch.from_numpy(rng.integers(len(voxels), size=count))] if len(voxels) else voxels


def values_at(maps: Tensor, voxels: Tensor, shape: Sequence[int]) -> Tensor:
    """(voxel, channel) from (batch, channel, *space), which may be coarser than the patch's `shape`.

    Args:
        voxels: (voxel, 1 + axis): a sample, and a voxel of the patch.
    """
    sample, *indices = voxels.unbind(1)
    coarse = (index * size // full for index, size, full in zip(indices, maps.shape[2:], shape, strict=True))
    return maps.movedim(1, -1)[(sample, *coarse)].float()

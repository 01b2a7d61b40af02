"""Linear filters, as matrix products along each axis. Arrays are one channel in 2D or 3D."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy import ndimage


def smooth_field(
    shape: Sequence[int], spacing_mm: Sequence[float], scale_mm: float, rng: np.random.Generator
) -> np.ndarray:
    """A random field: standard normal values about `scale_mm` apart, interpolated linearly."""
    knots = [int(size * step / scale_mm) + 2 for size, step in zip(shape, spacing_mm, strict=True)]
    field = rng.standard_normal(knots, np.float32)
    for axis in reversed(range(len(shape))):
        field = _along(field, axis, _stretching(knots[axis], shape[axis]))
    return field


@lru_cache(256)
def _stretching(old: int, new: int) -> np.ndarray:
    return (1 - np.abs(np.arange(old)[:, None] - np.linspace(0, old - 1, new))).clip(0)


def blur(image: np.ndarray, spacing_mm: Sequence[float], sigma_mm: float) -> np.ndarray:
    """SciPy's Gaussian filter, as a matrix product along each axis, which is faster and the same for any width."""
    if sigma_mm <= 0:
        return image
    for axis, step in enumerate(spacing_mm):
        image = _along(image, axis, _blurring(image.shape[axis], sigma_mm / step))
    return image


@lru_cache(64)
def _blurring(size: int, sigma: float) -> np.ndarray:
    return ndimage.gaussian_filter1d(np.eye(size), sigma, truncate=3)


def _along(image: np.ndarray, axis: int, matrix: np.ndarray) -> np.ndarray:
    """`matrix` is (old voxel, new voxel). In torch, as NumPy would start a second pool of threads."""
    values, weights = (torch.from_numpy(np.require(each, image.dtype, ("C", "W"))) for each in (image, matrix))
    if axis == image.ndim - 1:
        return (values @ weights).numpy()
    return (weights.T @ values.flatten(axis + 1)).unflatten(-1, image.shape[axis + 1 :]).numpy()


def shift(image: np.ndarray, axis: int, voxels: float) -> np.ndarray:
    return _along(image, axis, ndimage.shift(np.eye(image.shape[axis]), (0, voxels), order=1, mode="nearest"))


def thick_slices(image: np.ndarray, axis: int, thickness: float, offset: float = 0.0) -> np.ndarray:
    """Average slabs of `thickness` voxels, and interpolate linearly back to the grid.

    Args:
        offset: Where the slabs begin, as a share of their thickness.
    """
    if thickness <= 1:
        return image
    size = image.shape[axis]
    voxels = np.arange(size)
    starts = np.arange(-offset * thickness, size, thickness)[:, None]
    overlap = (np.minimum(starts + thickness, voxels + 1) - np.maximum(starts, voxels)).clip(min=0)
    average = overlap / overlap.sum(axis=1, keepdims=True)
    centres = average @ voxels
    interpolate = np.stack([np.interp(voxels, centres, slab) for slab in np.eye(len(centres))], axis=1)
    return _along(image, axis, np.einsum("vs,sw->wv", interpolate, average))

"""What scanners and protocols do to an image. Arrays are one channel in 2D or 3D."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy import fft, linalg, ndimage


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
    for axis, step in enumerate(spacing_mm if sigma_mm > 0 else ()):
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


def shifted(image: np.ndarray, axis: int, voxels: float) -> np.ndarray:
    return _along(image, axis, ndimage.shift(np.eye(image.shape[axis]), (0, voxels), order=1, mode="nearest"))


def bias_field(image: np.ndarray, spacing_mm: Sequence[float], strength: float, rng: np.random.Generator) -> np.ndarray:
    """Multiply by a coil's slowly varying gain, whose logarithm has about the standard deviation `strength`."""
    return image * np.exp(np.float32(strength) * smooth_field(image.shape, spacing_mm, 100, rng))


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


def motion(image: np.ndarray, axis: int, when: float, moved: np.ndarray) -> np.ndarray:
    """The head moves while k-space is read line by line along `axis` (Shaw et al. 2019).

    Args:
        when: The share of the lines that were read before. Above a half, the centre of k-space, and with it the
            anatomy, stays where the labels are.
        moved: The image after the movement.
    """
    size = image.shape[axis]
    late = (np.fft.fftfreq(size) + 0.5 >= when).reshape([size if each == axis else 1 for each in range(image.ndim)])
    return np.abs(fft.ifft(np.where(late, fft.fft(moved, axis=axis), fft.fft(image, axis=axis)), axis=axis))


def rigidly_moved(image: np.ndarray, spacing_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """Turned by up to 5° in one plane, and shifted by up to 4 mm along each axis."""
    first, second = rng.choice(image.ndim, 2, replace=False)
    turn = np.zeros((image.ndim, image.ndim))
    turn[first, second] = np.radians(rng.uniform(-5, 5))
    steps, centre = np.array(spacing_mm), (np.array(image.shape) - 1) / 2
    matrix = linalg.expm(turn - turn.T) * steps / steps[:, None]
    offset = centre - matrix @ centre + rng.uniform(-4, 4, image.ndim) / steps
    return ndimage.affine_transform(image, matrix, offset, order=1, mode="nearest")

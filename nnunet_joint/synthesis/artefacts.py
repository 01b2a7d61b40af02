"""What scanners and protocols do to an image. Arrays are one channel in 2D or 3D."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft, linalg, ndimage
from torch.nn import functional


def smooth_field(
    shape: Sequence[int], spacing_mm: Sequence[float], scale_mm: float, rng: np.random.Generator
) -> np.ndarray:
    """A random field: standard normal values about `scale_mm` apart, interpolated linearly."""
    knots = [int(size * step / scale_mm) + 2 for size, step in zip(shape, spacing_mm, strict=True)]
    coarse = torch.from_numpy(rng.standard_normal(knots, np.float32))
    mode = "trilinear" if len(shape) == 3 else "bilinear"
    return functional.interpolate(coarse[None, None], tuple(shape), mode=mode, align_corners=True)[0, 0].numpy()


def blur(image: np.ndarray, spacing_mm: Sequence[float], sigma_mm: float) -> np.ndarray:
    return ndimage.gaussian_filter(image, [sigma_mm / step for step in spacing_mm], truncate=3)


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
    # Torch, as NumPy's matrix product would start a second pool of threads beside the network's.
    matrix = torch.from_numpy(np.einsum("vs,sw->wv", interpolate, average).astype(image.dtype))
    return (torch.from_numpy(image).movedim(axis, -1) @ matrix).movedim(-1, axis).contiguous().numpy()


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

"""What scanners and protocols do to an image. Arrays are one channel in 2D or 3D."""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, ndimage

from nnunet_joint.geometry.filters import blur, smooth_field, thick_slices


def bias_field(image: np.ndarray, spacing_mm: Sequence[float], strength: float, rng: np.random.Generator) -> np.ndarray:
    """Multiply by a coil's slowly varying gain, whose logarithm has about the standard deviation `strength`."""
    return image * np.exp(np.float32(strength) * smooth_field(image.shape, spacing_mm, 100, rng))


def motion(image: np.ndarray, axis: int, when: float, moved: np.ndarray) -> np.ndarray:
    """The subject moves while k-space is read line by line along `axis` (Shaw et al. 2019).

    Args:
        when: The share of the lines that were read before. Above a half, the centre of k-space, and with it the
            anatomy, stays where the labels are.
        moved: The image after the movement.
    """
    size = image.shape[axis]
    late = (np.fft.fftfreq(size) + 0.5 >= when).reshape([size if each == axis else 1 for each in range(image.ndim)])
    return np.abs(fft.ifft(np.where(late, fft.fft(moved, axis=axis), fft.fft(image, axis=axis)), axis=axis))


def move_rigidly(image: np.ndarray, spacing_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """Turned by up to 5° in one plane, and shifted by up to 4 mm along each axis."""
    first, second = rng.choice(image.ndim, 2, replace=False)
    turn = np.zeros((image.ndim, image.ndim))
    turn[first, second] = np.radians(rng.uniform(-5, 5))
    steps = np.array(spacing_mm)
    centre = (np.array(image.shape) - 1) / 2
    matrix = linalg.expm(turn - turn.T) * steps / steps[:, None]
    offset = centre - matrix @ centre + rng.uniform(-4, 4, image.ndim) / steps
    return ndimage.affine_transform(image, matrix, offset, order=1, mode="nearest")


# A typical scan's standard deviation inside its mask, as a share of its mean.
SIGNAL_PER_Z = 0.3


def add_artefacts(
    image: np.ndarray, mask: np.ndarray, spacing_mm: Sequence[float], rng: np.random.Generator
) -> np.ndarray:
    """Any modality under a bias field and, each half of the time, motion, thick slices and smoothing."""
    if np.count_nonzero(mask) < 2:
        return image
    signal = bias_field(as_signal(image), spacing_mm, rng.uniform(0, 0.2), rng)
    # A scan is masked after it is taken, so its edge must not be blurred into black.
    signal = np.where(mask, signal, np.float32(0.5))
    if rng.random() < 0.5:
        moved = move_rigidly(signal, spacing_mm, rng)
        signal = motion(signal, int(rng.integers(signal.ndim)), rng.uniform(0.6, 0.9), moved)
    if rng.random() < 0.5:
        signal = slice_thickly(signal, spacing_mm, rng)
    if rng.random() < 0.5:
        signal = blur(signal, spacing_mm, rng.uniform(0.5, 1.5))
    return as_z_scores(signal, mask, image[mask], rng)


def add_shading(
    image: np.ndarray, mask: np.ndarray, spacing_mm: Sequence[float], most: float, rng: np.random.Generator
) -> np.ndarray:
    """With a smooth field of up to `most` z-scores added: what a coil's bias does to a scan of low contrast."""
    if not most or np.count_nonzero(mask) < 2:
        return image
    field = smooth_field(image.shape, spacing_mm, rng.uniform(25, 100), rng)
    result = image + np.float32(rng.uniform(0, most)) * field
    inside = result[mask]
    before = image[mask]
    return (result - inside.mean()) * (before.std() / max(inside.std(), np.float32(1e-3))) + before.mean()


def as_signal(image: np.ndarray) -> np.ndarray:
    return (1 + SIGNAL_PER_Z * image).clip(min=0)


def as_z_scores(signal: np.ndarray, mask: np.ndarray, before: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A patch cannot be z-scored as its whole scan would be, so it gets its earlier mean and spread, roughly."""
    inside = signal[mask]
    gain = np.exp(rng.uniform(-0.3, 0.15)) * before.std() / max(inside.std(), 1e-3)
    return (signal - inside.mean()) * np.float32(gain) + np.float32(before.mean() + rng.normal(0, 0.1))


def slice_thickly(signal: np.ndarray, spacing_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    axis = int(rng.integers(signal.ndim))
    return thick_slices(signal, axis, rng.uniform(2, 6.5) / spacing_mm[axis], rng.random())

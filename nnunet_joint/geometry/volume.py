"""One image in memory."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.masks import bounding_box


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels on their grid, and the file that errors name for them."""

    voxels: np.ndarray
    grid: Grid
    path: Path


def coarse_copy(volume: Volume, grid: Grid) -> np.ndarray:
    """On a grid of larger, equal-sided voxels: blurred to match, and without its brightest half percent."""
    from scipy import ndimage  # Slow to import.

    sigmas = 0.4 * np.sqrt(np.maximum((grid.spacing_mm[0] / volume.grid.spacing_mm) ** 2 - 1, 0))
    margins = np.ceil(4 * sigmas).astype(int) + 1
    box = [
        slice(max(side.start - margin, 0), side.stop + margin)
        for side, margin in zip(bounding_box(volume.voxels != 0), margins, strict=True)
    ]
    voxels = np.ascontiguousarray(volume.voxels[tuple(box)])
    affine = volume.grid.affine.copy()
    affine[:, 3] = affine @ [*(side.start for side in box), 1]
    blurred = ndimage.gaussian_filter(np.minimum(voxels, np.percentile(voxels[voxels != 0], 99.5)), sigmas)
    return resample(blurred, Grid(voxels.shape, affine), grid)

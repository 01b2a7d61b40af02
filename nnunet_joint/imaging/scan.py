"""The files of one case, brought onto the grid of its shared modality."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.grid import Grid, resample
from nnunet_joint.imaging.nifti import read_image, read_labels

# Shares of the brain that another modality must cover to be used at all, and to be used without a warning.
_LEAST_COVERAGE = 0.5
_FULL_COVERAGE = 0.9


@dataclass(frozen=True, eq=False)
class Scan:
    """Images by channel on one grid, all 0 outside `brain`. An absent channel has no entry."""

    images: dict[int, np.ndarray]
    brain: np.ndarray
    grid: Grid


def read_scan(files: Mapping[int, Path]) -> Scan:
    """Read a case's files by channel. Channel 0 sets the grid and the brain mask; a blank file counts as absent."""
    shared, grid = _read_with_zero_outside(files[0])
    if not shared.any():
        raise InputError(f"{files[0]} is blank, but every case needs this modality. Give the scan itself.")
    brain = ndimage.binary_fill_holes(shared != 0)
    images = {0: shared}
    for channel, path in sorted(files.items())[1:]:
        voxels, own_grid = _read_with_zero_outside(path)
        if not voxels.any():
            continue
        images[channel] = resample(voxels, own_grid, grid) * brain
        coverage = np.count_nonzero(images[channel]) / np.count_nonzero(brain)
        if coverage < _FULL_COVERAGE:
            fault = f"{path} covers {coverage:.0%} of the brain in {files[0].name}."
            if coverage < _LEAST_COVERAGE:
                raise InputError(f"{fault} Register and strip both alike, or leave this file out.")
            warnings.warn(f"{fault} Labels in the rest are unreliable.", stacklevel=2)
    return Scan(images, brain, grid)


def read_labels_onto(path: Path, grid: Grid) -> np.ndarray:
    """A label map on another file's grid, aligned by header."""
    labels, own_grid = read_labels(path)
    aligned = resample(labels, own_grid, grid, labels=True)
    if aligned is not labels:
        covered = resample(np.ones(grid.shape, np.uint8), grid, own_grid, labels=True)[labels != 0]
        if covered.size and covered.mean() < 0.99:
            raise InputError(
                f"{path} has {1 - covered.mean():.0%} of its labels outside the scan. "
                "Check that both belong to one case and that their headers agree."
            )
    return aligned


def _read_with_zero_outside(path: Path) -> tuple[np.ndarray, Grid]:
    """A stripped scan that was rescaled or z-scored has another constant than 0 around the brain. Subtract it."""
    voxels, grid = read_image(path)
    faces = np.concatenate([voxels.take(side, axis).ravel() for axis in range(3) for side in (0, -1)])
    outside = np.partition(faces, faces.size // 2)[faces.size // 2]
    if outside != 0 and np.mean(faces == outside) > 0.5:
        voxels -= outside
    return voxels, grid

"""The files of one case, brought onto the grid of the one that leads."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import cc3d
import numpy as np

from nnunet_joint.errors import InputError, caution
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.io.formats import Volume, read_volume

LARGEST_BRAIN_ML = 2400
"""The brain of the MNI152 template, which is larger than nearly every real one, has about 1,900 ml."""

# Shares of the brain that another modality must cover to be used at all, and to be used without a warning.
_LEAST_COVERAGE = 0.5
_FULL_COVERAGE = 0.9
# Slices that are up to so much thicker count as equally thin.
_EQUALLY_THIN = 1.25


@dataclass(frozen=True, eq=False)
class Scan:
    """Images by channel on one grid, all 0 outside `brain`. An absent channel has no entry, and the `lead` is first."""

    images: dict[int, np.ndarray]
    brain: np.ndarray
    grid: Grid

    @property
    def lead(self) -> int:
        """The channel whose grid and brain these are."""
        return next(iter(self.images))

    @cached_property
    def canonical_box(self) -> tuple[slice, ...]:
        """Around the brain."""
        return bounding_box(self.grid.to_canonical(self.brain))

    @property
    def box_grid(self) -> Grid:
        """Of a canonical array inside `canonical_box`."""
        affine = self.grid.canonical_affine
        affine[:, 3] = affine @ [*(side.start for side in self.canonical_box), 1]
        return Grid(tuple(side.stop - side.start for side in self.canonical_box), affine)


def read_scan(files: Mapping[int, Path]) -> Scan:
    """Read a case's files by channel."""
    return as_scan({channel: read_volume(path) for channel, path in files.items()})


def lead_of(volumes: Mapping[int, Volume]) -> int:
    """Channel 0, or else the finest scan: by its slices, then by its voxels. A blank volume counts as absent."""
    shown = (channel for channel, each in sorted(volumes.items()) if each.voxels.min() < each.voxels.max())
    if (first := next(shown, min(volumes))) == 0:
        return 0
    return finest({channel: volumes[channel].grid for channel in (first, *shown)})


def finest(grids: Mapping[int, Grid]) -> int:
    thinnest = min(grid.spacing_mm.max() for grid in grids.values())
    thin = [channel for channel, grid in grids.items() if grid.spacing_mm.max() <= _EQUALLY_THIN * thinnest]
    smallest = min(grids[channel].voxel_ml for channel in thin)
    return min(channel for channel in thin if grids[channel].voxel_ml < 1.01 * smallest)


def require_first(volumes: Mapping[int, Volume], modality: str) -> None:
    """For a model that was never trained without channel 0."""
    if lead := lead_of(volumes):
        fault = f"{volumes[0].path} is blank" if 0 in volumes else f"{volumes[lead].path} has no {modality} beside it"
        raise InputError(f"{fault}, and {needs_first(modality)}")


def needs_first(modality: str) -> str:
    return f"this model needs a {modality}, as it was never trained without. Add one, or train a new model."


def as_scan(volumes: Mapping[int, Volume], *, lenient: bool = False) -> Scan:
    """The lead sets the grid and the brain mask; a blank volume counts as absent.

    One that misses most of the brain is refused, or if `lenient` left out with a caution.
    """
    first = volumes[lead := lead_of(volumes)]
    shared, grid = with_zero_outside(first.voxels), first.grid
    if not (seen := shared != 0).any():
        raise InputError(f"{first.path} is blank. Give the scan itself.")
    brain = filled(seen)
    images = {lead: shared}
    for channel, volume in sorted(each for each in volumes.items() if each[0] != lead):
        voxels = with_zero_outside(volume.voxels)
        aligned = resample(voxels, volume.grid, grid)
        seen = aligned != 0
        covered = np.count_nonzero(seen & brain)
        if not covered and not voxels.any():
            continue
        images[channel] = aligned if covered == np.count_nonzero(seen) else aligned * brain
        coverage = covered / np.count_nonzero(brain)
        if coverage < _FULL_COVERAGE:
            fault = f"{volume.path} covers {coverage:.0%} of the brain in {first.path.name}."
            if coverage >= _LEAST_COVERAGE:
                caution(f"{fault} Labels in the rest are unreliable.")
            elif lenient:
                caution(f"{fault} It is left out.")
                del images[channel]
            else:
                raise InputError(f"{fault} Register and strip both alike, or leave this file out.")
    return Scan(images, brain, grid)


def with_zero_outside(voxels: np.ndarray) -> np.ndarray:
    """A stripped scan that was rescaled or z-scored has another constant than 0 around the brain. Subtract it."""
    faces = np.concatenate([np.moveaxis(voxels, axis, 0)[side].ravel("K") for axis in range(3) for side in (0, -1)])
    if np.mean(faces == 0) > 0.5:
        return voxels
    outside = np.partition(faces, faces.size // 2)[faces.size // 2]
    return voxels - outside if np.mean(faces == outside) > 0.5 else voxels


def has_skull(voxels: np.ndarray, grid: Grid) -> bool:
    """Whether more is left of the head than a brain can be."""
    return bool(np.count_nonzero(with_zero_outside(voxels) != 0) * grid.voxel_ml > LARGEST_BRAIN_ML)


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Of a 3D mask that is not empty."""
    if abs(mask.strides[0]) < abs(mask.strides[2]):
        return bounding_box(mask.T)[::-1]
    shadow = np.logical_or.reduce(mask)
    extents = map(np.flatnonzero, (mask.any((1, 2)), shadow.any(1), shadow.any(0)))
    return tuple(slice(int(extent[0]), int(extent[-1]) + 1) for extent in extents)


def filled(mask: np.ndarray) -> np.ndarray:
    """As SciPy's binary_fill_holes, which is many times slower."""
    box, result = bounding_box(mask), np.zeros_like(mask)
    gaps = cc3d.connected_components(np.pad(~mask[box], 1, constant_values=True), connectivity=6)
    result[box] = gaps[1:-1, 1:-1, 1:-1] != gaps[0, 0, 0]
    return result


def coarse_copy(volume: Volume, grid: Grid) -> np.ndarray:
    """On a grid of larger, equal-sided voxels: blurred to match, and without its brightest half percent."""
    from scipy import ndimage  # Slow to import.

    sigmas = 0.4 * np.sqrt(np.maximum((grid.spacing_mm[0] / volume.grid.spacing_mm) ** 2 - 1, 0))
    margins = np.ceil(4 * sigmas).astype(int) + 1
    box = [
        slice(max(side.start - margin, 0), side.stop + margin)
        for side, margin in zip(bounding_box(volume.voxels != 0), margins, strict=True)
    ]
    voxels, affine = np.ascontiguousarray(volume.voxels[tuple(box)]), volume.grid.affine.copy()
    affine[:, 3] = affine @ [*(side.start for side in box), 1]
    blurred = ndimage.gaussian_filter(np.minimum(voxels, np.percentile(voxels[voxels != 0], 99.5)), sigmas)
    return resample(blurred, Grid(voxels.shape, affine), grid)

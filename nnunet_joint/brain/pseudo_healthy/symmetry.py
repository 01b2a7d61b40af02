"""Finds the plane between the hemispheres, and mirrors an image about it."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, optimize

from nnunet_joint.geometry.filters import blur
from nnunet_joint.geometry.grid import Grid

_SAMPLES = 20_000
_START_TILTS = np.radians([-30, -15, 0, 15, 30])


@dataclass(frozen=True, eq=False)
class Plane:
    """The points p, in the scanner's millimetres, with normal · p = offset_mm. The unit normal points to the right."""

    normal: np.ndarray
    offset_mm: float

    def flipped(self) -> "Plane":
        return Plane(-self.normal, -self.offset_mm)

    def beyond(self, grid: Grid) -> np.ndarray:
        """The mask of the voxels on the side that the normal points to."""
        *steps, origin = np.append(self.normal, -self.offset_mm) @ grid.affine
        return (
            sum(step * index for step, index in zip(steps, np.indices(grid.shape, sparse=True), strict=True)) > -origin
        )

    def reflection(self, grid: Grid) -> np.ndarray:
        """The affine from a voxel's indices to those of its mirror image."""
        world = np.eye(4)
        world[:3] -= 2 * np.outer(self.normal, np.append(self.normal, -self.offset_mm))
        return np.linalg.solve(grid.affine, world @ grid.affine)


def symmetry_plane(image: np.ndarray, brain: np.ndarray, lesion: np.ndarray, grid: Grid) -> Plane:
    """The plane about which the brain best matches its mirror image, coarse to fine.

    As in Prima et al. 2002, what has no counterpart must not count: lesions are left out, and differences enter as
    absolute values, not squared.
    """
    healthy = np.argwhere(brain & ~lesion)
    points = healthy[np.random.default_rng(0).permutation(len(healthy))[:_SAMPLES]]
    centre = apply_affine(grid.affine, np.argwhere(brain).mean(axis=0))

    def plane(parameters: np.ndarray) -> Plane:
        """From two tilts and a shift, all in millimetres at 100 mm from the centre."""
        normal = np.array([1, *np.tan(parameters[:2] / 100)])
        normal /= np.linalg.norm(normal)
        return Plane(normal, float(normal @ centre + parameters[2]))

    def mismatch(parameters: np.ndarray, smooth: np.ndarray) -> float:
        opposite = apply_affine(plane(parameters).reflection(grid), points).T
        counted = ~ndimage.map_coordinates(lesion, opposite, order=0)
        difference = np.abs(ndimage.map_coordinates(smooth, opposite, order=1) - smooth[tuple(points.T)])
        return float(difference[counted].mean()) if counted.any() else np.inf

    candidates = [np.array([100 * yaw, 100 * roll, 0]) for yaw, roll in product(_START_TILTS, repeat=2)]
    for sigma_mm in (4, 1.5):
        smooth = blur(image / np.abs(image[brain]).mean(), grid.spacing_mm.tolist(), sigma_mm)
        start = candidates[np.argmin([mismatch(each, smooth) for each in candidates])]
        options = {"initial_simplex": start + 2 * sigma_mm * np.eye(4, 3), "xatol": 0.1}
        candidates = [optimize.minimize(mismatch, start, (smooth,), "Nelder-Mead", options=options).x]
    return plane(candidates[0])


def mirrored(voxels: np.ndarray, plane: Plane, grid: Grid) -> np.ndarray:
    """Replace the side that the normal points to by the other's mirror image.

    Voxels are copied, not interpolated, so that both halves are equally sharp and a mask moves as its image does.
    """
    opposite = ndimage.affine_transform(voxels, plane.reflection(grid), order=0, mode="grid-constant")
    return np.where(plane.beyond(grid), opposite, voxels)

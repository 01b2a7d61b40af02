"""Takes the lesions out of a patient's scan (Dorent et al. 2021, section 5.2)."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nnunet_joint.brain.pseudo_healthy.symmetry import mirrored, symmetry_plane
from nnunet_joint.geometry.filters import blur
from nnunet_joint.geometry.scan import Scan

# Partial volume and a rater's tight outline leave some of a lesion outside its mask.
_MARGIN_MM = 2.0


class Unsuitable(Exception):
    """No trustworthy pseudo-healthy scan can be made of this patient. The message says why."""


@dataclass(frozen=True, eq=False)
class PseudoHealthy:
    """A scan without lesions, and how it was made, in words."""

    scan: Scan
    method: str


def remove_lesions(scan: Scan, lesion: np.ndarray, fill_limit_ml: float) -> PseudoHealthy:
    """Mirror the healthier hemisphere if a lesion is too large to fill, and fill the lesions that remain.

    Raises:
        Unsuitable: Both hemispheres hold a lesion that is larger than `fill_limit_ml`.
    """
    grid, images, brain = scan.grid, scan.images, scan.mask
    voxel_ml = grid.voxel_ml
    lesion = lesion & brain
    steps = []
    if _largest_piece(lesion) * voxel_ml > fill_limit_ml:
        plane = symmetry_plane(images[0], brain, lesion, grid)
        on_right = plane.beyond(grid)
        left_ml, right_ml = (_largest_piece(lesion & side) * voxel_ml for side in (~on_right, on_right))
        if min(left_ml, right_ml) > fill_limit_ml:
            raise Unsuitable(
                f"both hemispheres hold a lesion too large to fill (left {left_ml:.1f} ml, right {right_ml:.1f} ml; "
                f"--fill-limit is {fill_limit_ml:g})"
            )
        plane, kept = (plane, "left") if left_ml < right_ml else (plane.flipped(), "right")
        images = {channel: mirrored(image, plane, grid) for channel, image in images.items()}
        brain, lesion = mirrored(brain, plane, grid), mirrored(lesion, plane, grid)
        steps.append(f"mirrored the {kept} hemisphere")
    if lesion.any():
        filled = brain & (ndimage.distance_transform_edt(~lesion, sampling=grid.spacing_mm) <= _MARGIN_MM + 1e-3)
        images = _fill_holes(Scan(images, brain, grid), filled)
        steps.append(f"filled {np.count_nonzero(lesion) * voxel_ml:.1f} ml")
    return PseudoHealthy(Scan(images, brain, grid), " and ".join(steps) or "had no lesion")


def _largest_piece(mask: np.ndarray) -> int:
    """The voxels in the largest connected part."""
    parts, _ = ndimage.label(mask, np.ones((3, 3, 3)))
    return int(np.bincount(parts[mask]).max(initial=0))


def _fill_holes(scan: Scan, holes: np.ndarray) -> dict[int, np.ndarray]:
    """Fill with the white matter nearby, and its noise (Valverde et al. 2014).

    White matter is taken to be the brighter part of channel 0. All neighbours alike would carry fluid into a lesion
    beside a ventricle.
    """
    healthy = scan.mask & ~holes
    spacing_mm = scan.grid.spacing_mm.tolist()
    if not healthy.any():
        raise Unsuitable("the lesions cover the whole brain")
    low, high = np.quantile(scan.images[0][healthy], [0.6, 0.99])
    donors = healthy & (scan.images[0] >= low) & (scan.images[0] <= high)
    support = blur(donors.astype(np.float32), spacing_mm, 6) + 1e-4
    rng = np.random.default_rng(0)
    result = {}
    for channel, image in scan.images.items():
        typical = np.median(image[donors])
        local = typical + blur((image - typical) * donors, spacing_mm, 6) / support
        noise = 1.48 * np.median(np.abs(image - local)[donors])
        result[channel] = image.copy()
        result[channel][holes] = rng.normal(local[holes], noise)
    return result

"""Brain extraction, registration and bias correction, each only where a scan needs it."""

import threading
import warnings
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import TYPE_CHECKING, Any, Literal

import nibabel
import numpy as np

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.formats import Volume
from nnunet_joint.imaging.grid import Grid, resample
from nnunet_joint.imaging.scan import Scan, as_scan, with_zero_outside

if TYPE_CHECKING:
    from nnunet_joint.imaging.registration import Motion

Step = Literal["strip", "register", "n4"]

# The brain of the MNI152 template, which is larger than nearly every real one, has about 1,900 ml.
LARGEST_BRAIN_ML = 2400
_SMALLEST_BRAIN_ML = 300
# A field that varies by less, as the standard deviation of its logarithm, is about what N4 finds on a corrected scan.
_LEAST_BIAS = 0.03
_N4_SPACING_MM = 5.0

USING_PYTORCH = threading.Lock()
"""One thread at a time: deepbet keeps a scan's box in its object, and it and our networks each need gigabytes. Nor can
two threads safely import the same packages."""


@dataclass(frozen=True, eq=False)
class Harmonised:
    """A scan, and what was done to it. `motions` are what registration found, and `moved` the channels that took it."""

    scan: Scan
    stripped: bool = False
    motions: Mapping[int, "Motion"] = field(default_factory=dict)
    moved: tuple[int, ...] = ()
    debiased: tuple[int, ...] = ()

    def moved_like(self, channel: int, volume: Volume) -> Volume:
        return _moved(volume, self.motions[channel]) if channel in self.moved else volume


def has_skull(voxels: np.ndarray, grid: Grid) -> bool:
    """Whether more is left of the head than a brain can be."""
    return bool(np.count_nonzero(with_zero_outside(voxels) != 0) * grid.voxel_ml > LARGEST_BRAIN_ML)


def harmonise(volumes: Mapping[int, Volume], steps: Collection[Step]) -> Harmonised:
    """One case's volumes by channel, on the grid of channel 0."""
    if not steps:
        return Harmonised(as_scan(volumes))
    volumes = {channel: replace(each, voxels=with_zero_outside(each.voxels)) for channel, each in volumes.items()}
    t1, brain = volumes[0], as_scan({0: volumes[0]}).brain
    if stripped := "strip" in steps and has_skull(t1.voxels, t1.grid):
        brain = extract_brain(t1)
        volumes[0] = replace(t1, voxels=t1.voxels * brain)
    motions = {}
    if "register" in steps:
        from nnunet_joint.imaging.registration import register  # SimpleITK is slow to import.

        motions = register(t1, brain, {c: each for c, each in volumes.items() if c and each.voxels.any()})
    # Less than this is within the registration's own error, and not worth the blur of resampling.
    least_mm = max(1.0, 0.5 * t1.grid.spacing_mm.min())
    moved = tuple(channel for channel, motion in motions.items() if motion.distance_mm > least_mm)
    scan = as_scan(volumes | {channel: _moved(volumes[channel], motions[channel]) for channel in moved})
    corrected = {}
    for channel, image in scan.images.items() if "n4" in steps else ():
        log_bias = _log_bias(image, scan)
        if log_bias[scan.brain].std() > _LEAST_BIAS:
            corrected[channel] = image / np.exp(log_bias - log_bias[scan.brain].mean())
    return Harmonised(replace(scan, images=scan.images | corrected), stripped, motions, moved, tuple(corrected))


def extract_brain(t1: Volume) -> np.ndarray:
    """The mask that deepbet (Fisch et al. 2024) finds on a T1."""
    image = nibabel.Nifti1Image(t1.voxels, t1.grid.affine)
    with USING_PYTORCH:
        try:
            brain = np.asarray(_deepbet().run(image)[1].dataobj) > 0
        except (AssertionError, ValueError):  # What it raises on finding nothing.
            brain = np.zeros(t1.grid.shape, bool)
    if not _SMALLEST_BRAIN_ML <= (size_ml := brain.sum() * t1.grid.voxel_ml) <= LARGEST_BRAIN_ML:
        raise InputError(
            f"{t1.path} has a brain of {size_ml:.0f} ml by brain extraction, which cannot be. "
            "Check that it is the T1 of a head, or strip it with another program."
        )
    return brain


@cache
def _deepbet() -> Any:
    from deepbet import BrainExtraction  # It imports PyTorch.

    warnings.filterwarnings("ignore", ".*torch.jit.load", FutureWarning)  # Nothing that a user could change.
    return BrainExtraction(no_gpu=True)


def _moved(volume: Volume, motion: "Motion") -> Volume:
    return replace(volume, grid=replace(volume.grid, affine=motion.matrix @ volume.grid.affine))


def _log_bias(image: np.ndarray, scan: Scan) -> np.ndarray:
    """By N4 (Tustison et al. 2010), on a coarse copy."""
    import SimpleITK as sitk

    from nnunet_joint.imaging.itk import from_itk, to_itk

    grid = scan.grid.around(scan.brain, _N4_SPACING_MM, _N4_SPACING_MM)
    small = to_itk(resample(image, scan.grid, grid, labels=True), grid)
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([30] * 3)
    n4.Execute(small, small > 0)
    return resample(from_itk(n4.GetLogBiasFieldAsImage(small)), grid, scan.grid)

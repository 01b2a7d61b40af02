"""Rigid registration of one subject's modalities."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk
from scipy import ndimage

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.formats import Volume
from nnunet_joint.imaging.grid import Grid, resample
from nnunet_joint.imaging.itk import cause_of, to_itk
from nnunet_joint.imaging.scan import bounding_box

_SPACING_MM, _PADDING_MM = 2.5, 10.0
# Centres that are further apart than this may have headers of different spaces.
_FAR_MM = 15.0
_BINS = 32


@dataclass(frozen=True, eq=False)
class Motion:
    """
    Attributes:
        matrix: Corrects the moving volume's affine, from the left.
        distance_mm: How far it moves the brain's voxels, on average.
        agreement: The share of the fixed image's entropy in the brain that the corrected one explains.
        sharpness: The share of that which a shift by two coarse voxels, mostly 5 mm, loses. Fine detail agrees only
            if both images show one head in one place, whatever their contrast.
    """

    matrix: np.ndarray
    distance_mm: float
    agreement: float
    sharpness: float


def register(fixed: Volume, brain: np.ndarray, others: Mapping[int, Volume]) -> dict[int, Motion]:
    """By mutual information in and just around the `brain` of the fixed volume. Any may have a skull."""
    if not others:
        return {}
    grid = fixed.grid.around(brain, max(_SPACING_MM, float(fixed.grid.spacing_mm.min())), _PADDING_MM)
    coarse, inside = Volume(_coarse(fixed, grid), grid, fixed.path), resample(brain, fixed.grid, grid, labels=True)
    return {channel: _register(coarse, inside, moving) for channel, moving in others.items()}


def _register(fixed: Volume, inside: np.ndarray, moving: Volume) -> Motion:
    target, grid = fixed.voxels, fixed.grid
    own_grid = moving.grid.around(moving.voxels != 0, float(grid.spacing_mm[0]), 4 * _PADDING_MM)
    source = _coarse(moving, own_grid)
    points = grid.positions(inside)
    centre = points.mean(axis=0)
    offset = own_grid.positions(source > source.mean()).mean(axis=0) - centre
    images = [to_itk(target, grid), to_itk(source, own_grid), to_itk(ndimage.binary_dilation(inside, None, 2), grid)]
    found, failure = [], ""
    for start in [np.zeros(3), offset][: 1 + (np.linalg.norm(offset) > _FAR_MM)]:
        try:
            matrix = np.linalg.inv(_optimise(*images, centre=centre, start=start))
        except RuntimeError as error:
            failure = cause_of(error)
            continue
        moved = resample(source, Grid(own_grid.shape, matrix @ own_grid.affine), grid)
        distances = np.linalg.norm(points @ matrix[:3, :3].T + matrix[:3, 3] - points, axis=1)
        agreement = _agreement(target[inside], moved[inside])
        found.append(Motion(matrix, float(distances.mean()), agreement, _sharpness(target, moved, inside)))
    if not found:
        raise InputError(
            f"{moving.path} cannot be registered to {fixed.path.name} ({failure}). Check that both show one head."
        )
    return max(found, key=lambda motion: motion.agreement)


def _optimise(
    fixed: sitk.Image, moving: sitk.Image, mask: sitk.Image, *, centre: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The matrix from the fixed image's millimetres to the moving one's."""
    transform = sitk.Euler3DTransform(centre.tolist(), 0, 0, 0, start.tolist())
    method = sitk.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)  # Threads would sum in another order each time.
    method.SetMetricAsMattesMutualInformation(_BINS)
    method.SetMetricFixedMask(mask > 0)
    method.SetMetricSamplingStrategy(method.RANDOM)
    method.SetMetricSamplingPercentagePerLevel([1, 0.5, 0.15], 1)
    # Differences at the samples, as filtering the whole images would take half of the time.
    method.MetricUseFixedImageGradientFilterOff()
    method.MetricUseMovingImageGradientFilterOff()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2, 0.02, 60, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScales([70.0**2] * 3 + [1.0] * 3)  # A radian moves a brain's surface by some 70 mm.
    method.SetShrinkFactorsPerLevel([4, 2, 1])
    method.SetSmoothingSigmasPerLevel([4, 2, 0])
    method.SetInitialTransform(transform, inPlace=True)
    method.Execute(fixed, moving)
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = np.reshape(transform.GetMatrix(), (3, 3)), transform.TransformPoint((0, 0, 0))
    return matrix


def _coarse(volume: Volume, grid: Grid) -> np.ndarray:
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


def _sharpness(fixed: np.ndarray, moved: np.ndarray, brain: np.ndarray) -> float:
    # Away from the brain's outline, which any two heads share.
    core = ndimage.binary_erosion(brain, iterations=3)
    if not core.any() or not (best := _agreement(fixed[core], moved[core])):
        return 0.0
    shifted = [_agreement(fixed[core], np.roll(moved, step, axis)[core]) for axis in range(3) for step in (-2, 2)]
    return float(1 - np.mean(shifted) / best)


def _agreement(fixed: np.ndarray, moved: np.ndarray) -> float:
    joint = np.histogram2d(fixed, moved, _BINS // 2)[0] / fixed.size
    own, other, both = (-np.sum(p[p > 0] * np.log(p[p > 0])) for p in (joint.sum(1), joint.sum(0), joint))
    return float((own + other - both) / own) if own else 0.0

"""Multi-atlas registration with SimpleITK: tissue labels for a scan without lesions."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import SimpleITK as sitk

from nnunet_joint.brain.mixture import label_by_intensity
from nnunet_joint.brain.pseudo_healthy.removal import Unsuitable
from nnunet_joint.geometry.filters import blur
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.itk import cause_of, from_itk, to_itk
from nnunet_joint.geometry.scan import Scan

# Registration gives only priors, for which finer voxels would add nothing but time.
_SPACING_MM = 2.0
_PADDING_MM = 8.0
# Of the images inside the scan's brain.
_LEAST_CORRELATION = 0.5
_LEAST_TISSUE = 0.5
_REMEDY = "check that the T1 is stripped and its header is right"


@dataclass(frozen=True, eq=False)
class Atlas:
    """A control's T1, and a map for each tissue of the share that it has of each voxel."""

    name: str
    image: sitk.Image
    tissues: sitk.Image

    @classmethod
    def of(cls, name: str, scan: Scan, labels: np.ndarray, tissues: Sequence[int]) -> "Atlas":
        grid = _working_grid(scan)
        shares = np.stack([_onto(labels == label, scan.grid, grid) for label in tissues])
        return cls(name, _working_image(scan, grid), to_itk(shares, grid))


def label_by_atlases(scan: Scan, atlases: Sequence[Atlas]) -> np.ndarray:
    """0 for background, and the atlases' tissues from 1 on.

    A clinical scan keeps a rim of fluid, over which registration would stretch an atlas's cortex. So two rough rounds
    strip the scan to its tissue first.

    Raises:
        Unsuitable: Registration failed for more than half of the atlases.
    """
    tissue = scan.mask
    for chosen in (atlases[:3], atlases[:3], atlases):
        stripped = Scan({0: scan.images[0] * tissue}, tissue, scan.grid)
        labels = label_by_intensity(scan, _tissue_priors(stripped, chosen))
        tissue = scan.mask & (blur((labels > 0).astype(np.float32), scan.grid.spacing_mm.tolist(), 1.5) > 0.5)
        if np.count_nonzero(tissue) < _LEAST_TISSUE * np.count_nonzero(scan.mask):
            raise Unsuitable(f"registration failed: under {_LEAST_TISSUE:.0%} of the scan is tissue; {_REMEDY}")
    return labels


def _tissue_priors(scan: Scan, atlases: Sequence[Atlas]) -> np.ndarray:
    """(1 + tissue, *space): background, then each tissue. Atlases vote by how well they fit around each voxel."""
    grid = _working_grid(scan)
    fixed = _working_image(scan, grid)
    target = from_itk(fixed)
    brain = _onto(scan.mask, scan.grid, grid) > 0.5
    votes = weights = np.float32(0)
    failures = []
    for atlas in atlases:
        try:
            moving = sitk.HistogramMatching(atlas.image, fixed, 256, 7, True)
            transform = _register(fixed, moving)
        except RuntimeError as error:
            failures.append(f"{atlas.name}: {cause_of(error)}")
            continue
        warped = from_itk(sitk.Resample(moving, fixed, transform))
        with np.errstate(invalid="ignore", divide="ignore"):
            correlation = np.corrcoef(warped[brain], target[brain])[0, 1]
        if not correlation >= _LEAST_CORRELATION:
            failures.append(f"{atlas.name}: correlation {correlation:.2f}, under {_LEAST_CORRELATION}")
            continue
        weight = (blur((warped - target) ** 2, grid.spacing_mm.tolist(), 4) + 1e-3) ** -2
        votes = votes + weight * from_itk(sitk.Resample(atlas.tissues, fixed, transform))
        weights = weights + weight
    if 2 * len(failures) > len(atlases):
        raise Unsuitable(
            f"registration failed for {len(failures)} of {len(atlases)} controls ({failures[0]}); {_REMEDY}"
        )
    tissues = np.stack([resample(share, grid, scan.grid) for share in np.asarray(votes / weights)])
    return np.concatenate([(1 - tissues.sum(0, keepdims=True)).clip(min=0), tissues])


def _register(fixed: sitk.Image, moving: sitk.Image) -> sitk.Transform:
    """Affine, then demons, each coarse to fine."""
    affine = sitk.CenteredTransformInitializer(
        fixed, moving, sitk.AffineTransform(3), sitk.CenteredTransformInitializerFilter.MOMENTS
    )
    method = sitk.ImageRegistrationMethod()
    method.SetMetricAsMeanSquares()
    method.SetInterpolator(sitk.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2, 0.002, 40, gradientMagnitudeTolerance=1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([6, 3])
    method.SetSmoothingSigmasPerLevel([6, 3])
    method.SetInitialTransform(affine, inPlace=True)
    method.Execute(fixed, moving)

    aligned = sitk.Resample(moving, fixed, affine)
    field = None
    for shrink, iterations in ((4, 40), (2, 30), (1, 6)):
        small, other = (sitk.BinShrink(each, [shrink] * 3) for each in (fixed, aligned))
        demons = sitk.FastSymmetricForcesDemonsRegistrationFilter()
        demons.SetNumberOfIterations(iterations)
        demons.SetMaximumRMSError(0)
        demons.SetStandardDeviations(1.0)
        if field is None:
            field = demons.Execute(small, other)
        else:
            field = demons.Execute(small, other, sitk.Resample(field, small))
    return sitk.CompositeTransform([affine, sitk.DisplacementFieldTransform(field)])


def _working_grid(scan: Scan) -> Grid:
    return scan.grid.around(scan.mask, max(_SPACING_MM, float(scan.grid.spacing_mm.min())), _PADDING_MM)


def _onto(voxels: np.ndarray, source: Grid, target: Grid) -> np.ndarray:
    sigma_mm = 0.4 * np.sqrt(max(target.spacing_mm[0] ** 2 - source.spacing_mm.min() ** 2, 0))
    return resample(blur(voxels.astype(np.float32), source.spacing_mm.tolist(), sigma_mm), source, target)


def _working_image(scan: Scan, grid: Grid) -> sitk.Image:
    """The T1 without its bias field, and with its brain near 1."""
    t1 = scan.images[0] / np.median(np.abs(scan.images[0][scan.mask]))
    image = to_itk(_onto(t1.clip(0, 2), scan.grid, grid), grid)
    small = sitk.BinShrink(image, [3] * 3)
    n4 = sitk.N4BiasFieldCorrectionImageFilter()
    n4.SetMaximumNumberOfIterations([15] * 3)
    n4.Execute(small, small > 0.5)
    corrected = from_itk(image) / np.exp(from_itk(n4.GetLogBiasFieldAsImage(image)))
    return to_itk(corrected / np.median(corrected[corrected > 0.1]), grid)

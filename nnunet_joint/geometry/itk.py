"""SimpleITK's images, and ours."""

import numpy as np
import SimpleITK as sitk

from nnunet_joint.geometry.grid import LPS_TO_RAS, Grid


def affine_of(image: sitk.Image | sitk.ImageFileReader) -> np.ndarray:
    affine = np.eye(4)
    affine[:3, :3] = np.reshape(image.GetDirection(), (image.GetDimension(), -1))[:3, :3] * image.GetSpacing()[:3]
    affine[:3, 3] = image.GetOrigin()[:3]
    return LPS_TO_RAS @ affine


def to_itk(voxels: np.ndarray, grid: Grid) -> sitk.Image:
    """From (*space) or (component, *space), for ITK's filters only: the coordinates stay ours."""
    image = sitk.GetImageFromArray(np.ascontiguousarray(voxels.T, np.float32), isVector=voxels.ndim == 4)
    image.SetSpacing(grid.spacing_mm.tolist())
    image.SetDirection((grid.affine[:3, :3] / grid.spacing_mm).ravel().tolist())
    image.SetOrigin(grid.affine[:3, 3].tolist())
    return image


def from_itk(image: sitk.Image) -> np.ndarray:
    return sitk.GetArrayFromImage(image).T


def cause_of(error: Exception) -> str:
    """The last line of ITK's message, without the address of the object that raised it."""
    return str(error).strip().splitlines()[-1].rpartition("): ")[2][:80]

"""Images of nibabel and SimpleITK, read and checked as their files would be."""

import hashlib
import math
from dataclasses import dataclass, field
from pathlib import Path

import nibabel
import numpy as np
import SimpleITK as sitk
from nibabel.arrayproxy import ArrayProxy
from nibabel.spatialimages import SpatialImage

from nnunet_joint.errors import InputError, caution
from nnunet_joint.geometry.grid import LPS_TO_RAS, Grid
from nnunet_joint.geometry.itk import affine_of
from nnunet_joint.geometry.volume import Volume
from nnunet_joint.io.inputs import Input
from nnunet_joint.io.limits import checked_grid, count_volumes
from nnunet_joint.io.nifti import grid_of_header

_GIVE = "Give a path, a SimpleITK image, or nibabel.Nifti1Image(array, affine) with the scan's own affine."


@dataclass(frozen=True, kw_only=True)
class ImageInput(Input):
    """A scan that has no file. Its `path` is only what errors call it. nibabel may know what it was `loaded_from`."""

    volume: Volume = field(repr=False)
    doubt: str | None = None
    loaded_from: tuple[Path, ...] = ()

    @classmethod
    def of(cls, image: object, name: str) -> "ImageInput":
        """With a copy of the voxels, so that neither side can change the other's."""
        path = Path(name)
        doubt, loaded_from = None, []
        if isinstance(image, SpatialImage):
            voxels, grid = _from_nibabel(image, path)
            loaded_from = [Path(each.filename).absolute() for each in image.file_map.values() if each.filename]
        elif isinstance(image, sitk.Image):
            voxels, grid = _from_itk(image, path)
            if np.array_equal(grid.affine, LPS_TO_RAS):
                doubt = (
                    f"{name} has SimpleITK's default spacing, origin and direction. If it was made from an array, "
                    "give it the scan's own with CopyInformation."
                )
        elif hasattr(image, "shape"):
            raise InputError(f"{name} is an array, which says neither its voxels' size nor which side is left. {_GIVE}")
        else:
            raise InputError(f"{name} is of the type {type(image).__name__}. {_GIVE}")
        np.nan_to_num(voxels, copy=False, nan=0, posinf=0, neginf=0)
        volume = Volume(voxels.reshape(grid.shape, order="F"), grid, path)
        return cls(path, volume=volume, doubt=doubt, loaded_from=tuple(loaded_from))

    @property
    def files(self) -> tuple[Path, ...]:
        return self.loaded_from

    @property
    def stated_path(self) -> str:
        return str(self.path)

    def lies_in(self, folder: Path) -> bool:
        return any(folder.resolve() in file.resolve().parents for file in self.files)

    def grid(self) -> Grid:
        return self.volume.grid

    def read(self) -> Volume:
        if self.doubt:
            caution(self.doubt)
        return self.volume

    def digest(self) -> str:
        """SHA-256 of the grid and the voxels."""
        grid = self.volume.grid
        total = hashlib.sha256(np.array([*grid.shape, *grid.affine.flat], "<f8").data)
        total.update(np.ascontiguousarray(self.volume.voxels.T, "<f4").data)
        return total.hexdigest()


def _from_nibabel(image: SpatialImage, path: Path) -> tuple[np.ndarray, Grid]:
    _check_shape(image.shape, path)
    if isinstance(image, nibabel.Nifti1Pair):
        # A copy has the header that saving would write. The image's own may lag behind its affine.
        grid = grid_of_header(type(image)(image.dataobj, image.affine, image.header).header, path)
    elif isinstance(image, nibabel.AnalyzeImage) or image.affine is None:
        raise InputError(f"{path} does not say which side is left. {_GIVE}")
    else:
        grid = checked_grid(image.shape, image.affine, path)
    stored = image.dataobj
    try:
        if isinstance(stored, ArrayProxy):  # Scaled in float32, as a file is.
            return _as_float(stored.get_unscaled(), path) * np.float32(stored.slope) + np.float32(stored.inter), grid
        return _as_float(np.asarray(stored), path), grid
    except (EOFError, OSError):
        raise InputError(f"{path} cannot load its voxels from {image.get_filename()}. Copy the file again.") from None


def _from_itk(image: sitk.Image, path: Path) -> tuple[np.ndarray, Grid]:
    components = image.GetNumberOfComponentsPerPixel()
    _check_shape(image.GetSize() if components == 1 else (*image.GetSize(), components), path)
    if image.GetDimension() < 3:
        raise InputError(f"{path} is one slice. Give the whole 3D scan.")
    return _as_float(sitk.GetArrayViewFromImage(image).T, path), checked_grid(image.GetSize(), affine_of(image), path)


def _check_shape(shape: tuple[int, ...], path: Path) -> None:
    if len(shape) < 3 or min(shape[:3]) < 2:
        raise InputError(f"{path} has the shape {shape}, which is one slice. Give the whole 3D scan.")
    if math.prod(shape[3:]) != 1:
        raise InputError(
            f"{path} has the shape {shape}, not one 3D volume. Give each modality as an image of its own, "
            "such as image.slicer[..., 0] in nibabel."
        )
    count_volumes(shape, path, series=False)


def _as_float(voxels: np.ndarray, path: Path) -> np.ndarray:
    if voxels.dtype.kind not in "iuf":
        raise InputError(f"{path} holds voxels of the type {voxels.dtype}. Give the magnitude image.")
    return np.array(voxels, np.float32, order="F")

"""SimpleITK's images, and the MetaImage and NRRD files that it reads for us."""

import zlib
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.grid import LPS_TO_RAS, Grid
from nnunet_joint.imaging.limits import checked_grid, count_volumes

_READERS = {".mha": "MetaImageIO", ".nrrd": "NrrdImageIO"}


def read_itk(path: Path, *, series: bool = False) -> tuple[np.ndarray, Grid]:
    """(*space, volume) as float32."""
    reader = sitk.ImageFileReader()
    reader.SetImageIO(_READERS[path.suffix.lower()])
    reader.SetFileName(str(path))
    try:
        reader.ReadImageInformation()
        components = reader.GetNumberOfComponents()
        shape = (*reader.GetSize(), *([components] if components > 1 else []))
        count_volumes(shape if reader.GetDimension() > 2 else reader.GetSize(), path, series=series)
        if path.suffix.lower() == ".nrrd" and not reader.HasMetaDataKey("NRRD_space"):
            raise InputError(f"{path} states no orientation (it has no field 'space'). Export it again with one.")
        grid = checked_grid(shape, affine_of(reader), path)
        voxels = sitk.GetArrayFromImage(reader.Execute())
        if path.suffix.lower() == ".mha":
            _check_compressed(path, voxels.nbytes)
    except (RuntimeError, zlib.error) as error:
        raise InputError(f"{path} is damaged or ends early ({cause_of(error)}). Copy the file again.") from None
    if voxels.dtype.kind not in "iuf":
        raise InputError(f"{path} holds complex voxels. Give the magnitude image.")
    volumes_first = np.moveaxis(voxels, -1, 0) if components > 1 else voxels
    return volumes_first.reshape(-1, *grid.shape[::-1]).T.astype(np.float32), grid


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


def _check_compressed(path: Path, size: int) -> None:
    """MetaIO only prints a line if it cannot decompress the voxels, and returns whatever it has."""
    header, found, content = path.read_bytes().partition(b"ElementDataFile = LOCAL")
    if found and b"compresseddata = true" in header.lower():
        stream = zlib.decompressobj(zlib.MAX_WBITS | 32)
        if len(stream.decompress(content.partition(b"\n")[2], size + 1)) != size or not stream.eof:
            raise zlib.error("the voxels are incomplete")

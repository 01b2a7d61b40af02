"""NIfTI files, however they were saved, to arrays with a grid, and back."""

import math
from pathlib import Path
from typing import IO

import nibabel
import numpy as np
from isal import igzip
from isal.igzip_lib import IsalError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from nnunet_joint.errors import InputError
from nnunet_joint.files import written_atomically
from nnunet_joint.imaging.grid import Grid
from nnunet_joint.imaging.limits import checked_grid, count_volumes

ENDINGS = (".nii.gz", ".nii")
_MM_PER_UNIT_CODE = {1: 1000.0, 3: 0.001}


def stem(path: Path) -> str | None:
    """The name without its image ending. None for other files and hidden ones, such as macOS's `._` copies."""
    for ending in ENDINGS:
        if path.name.lower().endswith(ending) and not path.name.startswith("."):
            return path.name[: -len(ending)]
    return None


def read_nifti(path: Path, *, series: bool = False) -> tuple[np.ndarray, Grid]:
    """(*space, volume) as float32, with scale factors applied."""
    try:
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            return _decode(igzip.open(file) if compressed else file, path, series)
    except InputError:
        raise
    except EOFError:
        raise InputError(f"{path} ends early ({path.stat().st_size:,} bytes). Copy the file again.") from None
    except (OSError, IsalError, HeaderDataError, WrapStructError, ValueError) as error:  # type: ignore[misc]
        raise InputError(f"{path} is damaged ({str(error).splitlines()[0]}). Copy the file again.") from None


def write_image(path: Path, voxels: np.ndarray, grid: Grid) -> None:
    header = nibabel.Nifti1Header(endianness=voxels.dtype.str[0].replace("|", "<"))
    header.set_data_dtype(voxels.dtype)
    header.set_data_shape(voxels.shape)
    header.set_data_offset(header.single_vox_offset)
    header.set_slope_inter(1, 0)
    header.set_sform(grid.affine, code=grid.space)
    header.set_qform(grid.affine, code=grid.space)
    header.set_xyzt_units("mm")
    content = header.binaryblock.ljust(header.single_vox_offset, b"\0") + voxels.tobytes("F")
    with written_atomically(path) as temporary:
        temporary.write_bytes(igzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content)


def _decode(stream: IO[bytes], path: Path, series: bool) -> tuple[np.ndarray, Grid]:
    start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
    if len(start) < nibabel.Nifti1Header.sizeof_hdr:
        raise EOFError
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr])
            break
    else:
        raise InputError(f"{path} is not a NIfTI file. Convert it to NIfTI; renaming is not enough.")
    volumes = count_volumes(header.get_data_shape(), path, series=series)
    grid = _grid(header, path)
    stored = header.get_data_dtype()
    if stored.kind not in "iuf":
        raise InputError(f"{path} holds colour or complex voxels. Give the magnitude image.")
    stream.seek(max(header.get_data_offset(), kind.single_vox_offset))
    size = math.prod(grid.shape) * volumes * stored.itemsize
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    while stream.read(2**20):  # Reaching the end is what makes gzip compare its checksum.
        pass
    voxels = np.frombuffer(content, stored).reshape((*grid.shape, volumes), order="F").astype(np.float32)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        voxels = voxels * np.float32(slope) + np.float32(intercept)
    return voxels, grid


def _grid(header: nibabel.Nifti1Header, path: Path) -> Grid:
    forms = [(form, code) for form, code in (header.get_sform(coded=True), header.get_qform(coded=True)) if code]
    if not forms:
        raise InputError(f"{path} states no orientation (its qform and sform codes are 0). Export it again with one.")
    affine, space = forms[0]
    affine[:3] *= _MM_PER_UNIT_CODE.get(int(header["xyzt_units"]) % 8, 1.0)
    grid, other = checked_grid(header.get_data_shape(), affine, path, int(space)), forms[-1][0]
    if np.linalg.det(affine) * np.linalg.det(other) < 0 or affine[0, :3] @ other[0, :3] < 0:
        raise InputError(
            f"{path} has a qform and an sform that disagree on left and right. Copy the correct one over the other."
        )
    return grid

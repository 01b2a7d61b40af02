"""NIfTI files, however they were saved, to arrays with a grid, and back."""

import gzip
import math
import zlib
from pathlib import Path
from typing import IO

import nibabel
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from nnunet_joint.errors import InputError
from nnunet_joint.files import written_atomically
from nnunet_joint.imaging.grid import Grid

ENDINGS = (".nii.gz", ".nii")
MAX_VOXELS = 2**29
"""A whole head at 0.3 mm has fewer."""
MIN_EXTENT_MM, MAX_EXTENT_MM = 1, 3000
"""A scan outside these has the wrong unit, and resampling it would exhaust memory or leave nothing."""

_MM_PER_UNIT_CODE = {1: 1000.0, 3: 0.001}


def stem(path: Path) -> str | None:
    """The name without its image ending. None for other files and hidden ones, such as macOS's `._` copies."""
    for ending in ENDINGS:
        if path.name.lower().endswith(ending) and not path.name.startswith("."):
            return path.name[: -len(ending)]
    return None


def read_image(path: Path) -> tuple[np.ndarray, Grid]:
    """One volume as float32, with scale factors applied and 0 in place of NaN and infinity."""
    try:
        with path.open("rb") as file:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            voxels, grid = _decode(gzip.open(file) if compressed else file, path)  # type: ignore[arg-type]  # noqa: SIM115
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from None
    except EOFError:
        raise InputError(f"{path} ends early ({path.stat().st_size:,} bytes). Copy the file again.") from None
    except (OSError, zlib.error, HeaderDataError, WrapStructError, ValueError) as error:
        raise InputError(f"{path} is damaged ({str(error).splitlines()[0]}). Copy the file again.") from None
    return np.nan_to_num(voxels, copy=False, nan=0, posinf=0, neginf=0), grid


def read_labels(path: Path) -> tuple[np.ndarray, Grid]:
    """One label map as int32, whichever type the file stores."""
    voxels, grid = read_image(path)
    return as_labels(voxels, path), grid


def as_labels(voxels: np.ndarray, path: Path) -> np.ndarray:
    rounded = np.rint(voxels)
    wrong = (np.abs(voxels - rounded) > 0.01) | (np.abs(rounded) > 2**24)
    if wrong.any():
        raise InputError(
            f"{path} holds values such as {voxels[wrong][0]:.3g}, which are not labels. "
            "Give a label map; resample one by nearest neighbour only."
        )
    return rounded.astype(np.int32)


def write_image(path: Path, voxels: np.ndarray, grid: Grid) -> None:
    image = nibabel.Nifti1Image(voxels, grid.affine)
    image.set_sform(grid.affine, code=grid.space)
    image.set_qform(grid.affine, code=grid.space)
    image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    with written_atomically(path) as temporary:
        temporary.write_bytes(gzip.compress(content, 1, mtime=0) if path.suffix == ".gz" else content)


def _decode(stream: IO[bytes], path: Path) -> tuple[np.ndarray, Grid]:
    start = stream.read(nibabel.Nifti2Header.sizeof_hdr)
    if len(start) < nibabel.Nifti1Header.sizeof_hdr:
        raise EOFError
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(start):
            header = kind(start[: kind.sizeof_hdr])
            break
    else:
        raise InputError(f"{path} is not a NIfTI file. Convert it to NIfTI; renaming is not enough.")
    grid = _grid(header, path)
    stored = header.get_data_dtype()
    if stored.kind not in "iuf":
        raise InputError(f"{path} holds colour or complex voxels. Give the magnitude image.")
    stream.seek(max(header.get_data_offset(), kind.single_vox_offset))
    size = math.prod(grid.shape) * stored.itemsize
    content = stream.read(size)
    if len(content) < size:
        raise EOFError
    while stream.read(2**20):  # Reaching the end is what makes gzip compare its checksum.
        pass
    voxels = np.frombuffer(content, stored).reshape(grid.shape, order="F").astype(np.float32)
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept) != (1, 0):
        voxels = voxels * np.float32(slope) + np.float32(intercept)
    return voxels, grid


def _grid(header: nibabel.Nifti1Header, path: Path) -> Grid:
    shape = header.get_data_shape()
    if len(shape) < 3 or min(shape[:3]) < 2 or math.prod(shape[3:]) != 1:
        raise InputError(f"{path} has the shape {shape}, not one 3D volume. Save each volume as a file of its own.")
    if math.prod(shape) > MAX_VOXELS:
        raise InputError(f"{path} claims {math.prod(shape):,} voxels; the limit is {MAX_VOXELS:,}. Crop or reduce it.")
    forms = [(form, code) for form, code in (header.get_sform(coded=True), header.get_qform(coded=True)) if code]
    if not forms:
        raise InputError(f"{path} states no orientation (its qform and sform codes are 0). Export it again with one.")
    affine, space = forms[0]
    affine[:3] *= _MM_PER_UNIT_CODE.get(int(header["xyzt_units"]) % 8, 1.0)
    grid = Grid(tuple(int(size) for size in shape[:3]), affine, int(space))
    # The determinant of unit axes is 1 at right angles, and 0 if they lie in a plane.
    if not np.isfinite(affine).all() or abs(np.linalg.det(affine[:3, :3])) <= 0.1 * grid.spacing_mm.prod():
        raise InputError(f"{path} has a degenerate voxel grid in its header. Export it again.")
    extent_mm = (grid.spacing_mm * grid.shape).max()
    if not MIN_EXTENT_MM <= extent_mm <= MAX_EXTENT_MM:
        raise InputError(
            f"{path} claims to be {extent_mm:.3g} mm across. Correct the voxel size or unit in its header."
        )
    if np.linalg.det(affine) * np.linalg.det(forms[-1][0]) < 0:
        raise InputError(
            f"{path} has a qform and an sform that disagree on left and right. Copy the correct one over the other."
        )
    return grid

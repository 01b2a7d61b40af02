"""Image files of every format that we read, as arrays with a grid."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnunet_joint.errors import InputError
from nnunet_joint.imaging import nifti
from nnunet_joint.imaging.freesurfer import read_mgh
from nnunet_joint.imaging.grid import Grid

_MGH, _ITK = (".mgz", ".mgh"), (".mha", ".nrrd")
ENDINGS = (*nifti.ENDINGS, *_MGH, *_ITK)


@dataclass(frozen=True, eq=False)
class Volume:
    """Voxels on their grid, and the file that errors name for them."""

    voxels: np.ndarray
    grid: Grid
    path: Path


def without_ending(name: str) -> str | None:
    """None if the name is no image's."""
    return next((name[: -len(ending)] for ending in ENDINGS if name.lower().endswith(ending)), None)


def read_volumes(path: Path, *, series: bool = True) -> list[Volume]:
    """Each volume of a file as float32, with scale factors applied and 0 in place of NaN and infinity."""
    try:
        path.open("rb").close()
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from None
    if path.suffix.lower() in _ITK:
        from nnunet_joint.imaging.itk import read_itk  # Slow to import, and few files need it.

        voxels, grid = read_itk(path, series=series)
    else:
        voxels, grid = (read_mgh if path.suffix.lower() in _MGH else nifti.read_nifti)(path, series=series)
    if not np.isfinite(voxels).all():
        np.nan_to_num(voxels, copy=False, nan=0, posinf=0, neginf=0)
    return [Volume(each, grid, path) for each in np.moveaxis(voxels, 3, 0)]


def read_volume(path: Path) -> Volume:
    return read_volumes(path, series=False)[0]


def read_image(path: Path) -> tuple[np.ndarray, Grid]:
    volume = read_volume(path)
    return volume.voxels, volume.grid


def read_labels(path: Path) -> tuple[np.ndarray, Grid]:
    """One label map as int32, whichever type the file stores."""
    voxels, grid = read_image(path)
    return as_labels(voxels, path), grid


def as_labels(voxels: np.ndarray, path: Path) -> np.ndarray:
    rounded = np.rint(voxels)
    if not np.array_equal(rounded, voxels) or max(rounded.max(), -rounded.min()) > 2**24:
        wrong = (np.abs(voxels - rounded) > 0.01) | (np.abs(rounded) > 2**24)
        if wrong.any():
            raise InputError(
                f"{path} holds values such as {voxels[wrong][0]:.3g}, which are not labels. "
                "Give a label map; resample one by nearest neighbour only."
            )
    return rounded.astype(np.int32)

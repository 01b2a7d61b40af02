"""FreeSurfer's own file format."""

import math
import zlib
from pathlib import Path

import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.freesurfer.mghformat import MGHError, MGHImage
from nibabel.spatialimages import HeaderDataError

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.grid import Grid
from nnunet_joint.imaging.nifti import MAX_VOXELS


def read_mgz(path: Path) -> tuple[np.ndarray, Grid]:
    """One volume as float32."""
    try:
        image = MGHImage.from_filename(path)
        shape = tuple(int(size) for size in image.shape)
        if len(shape) == 3 and math.prod(shape) <= MAX_VOXELS:
            return np.nan_to_num(np.asarray(image.dataobj, np.float32)), Grid(shape, np.array(image.affine, float))
    except (OSError, EOFError, zlib.error, ImageFileError, MGHError, HeaderDataError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged ({str(error).splitlines()[0]}). Copy the file again.") from None
    raise InputError(f"{path} has the shape {shape}. Give one 3D volume of at most {MAX_VOXELS:,} voxels.")

"""FreeSurfer's file format, MGH."""

import gzip
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.freesurfer.mghformat import MGHError, MGHHeader, header_dtype
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from nnunet_joint.errors import InputError
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.io.limits import checked_grid, count_volumes
from nnunet_joint.support import archives


def read_mgh(path: Path, *, series: bool = False) -> tuple[np.ndarray, Grid]:
    """(*space, volume) as float32, from .mgz or .mgh."""
    with _opened(path, series) as (stream, header, grid):
        stream.seek(header.get_data_offset())
        size = int(header.get_data_size())
        content = stream.read(size)
        if len(content) < size:
            raise EOFError
        while stream.read(2**20):  # Reaching the end is what makes gzip compare its checksum.
            pass
    voxels = np.frombuffer(content, header.get_data_dtype()).reshape((*grid.shape, -1), order="F")
    return voxels.astype(np.float32), grid


def read_mgh_grid(path: Path) -> Grid:
    with _opened(path, series=False) as (_, _, grid):
        return grid


@contextmanager
def _opened(path: Path, series: bool) -> Iterator[tuple[Any, MGHHeader, Grid]]:
    try:
        with archives.open_file(path) as file:
            compressed = file.read(2) == b"\x1f\x8b"
            file.seek(0)
            stream = gzip.GzipFile(fileobj=file) if compressed else file
            start = stream.read(header_dtype.itemsize)
            header = MGHHeader(start)
            count_volumes(header.get_data_shape(), path, series=series)
            # nibabel replaces such a header's orientation by a default, without a word.
            if not np.frombuffer(start, header_dtype)["goodRASFlag"][0]:
                raise InputError(f"{path} states no orientation (its goodRASFlag is 0). Export it again with one.")
            yield stream, header, checked_grid(header.get_data_shape(), header.get_affine(), path)
    except InputError:
        raise
    except EOFError:
        raise InputError(f"{path} ends early ({archives.stamp(path)[0]:,} bytes). Copy the file again.") from None
    except (OSError, zlib.error, MGHError, HeaderDataError, WrapStructError, KeyError, ValueError) as error:
        raise InputError(f"{path} is damaged ({str(error).splitlines()[0]}). Copy the file again.") from None

"""Boolean masks in 3D."""

import cc3d
import numpy as np


def bounding_box(mask: np.ndarray) -> tuple[slice, ...]:
    """Of a 3D mask that is not empty."""
    if abs(mask.strides[0]) < abs(mask.strides[2]):
        return bounding_box(mask.T)[::-1]
    shadow = np.logical_or.reduce(mask)
    extents = map(np.flatnonzero, (mask.any((1, 2)), shadow.any(1), shadow.any(0)))
    return tuple(slice(int(extent[0]), int(extent[-1]) + 1) for extent in extents)


def filled(mask: np.ndarray) -> np.ndarray:
    """As SciPy's binary_fill_holes, which is many times slower."""
    box = bounding_box(mask)
    result = np.zeros_like(mask)
    gaps = cc3d.connected_components(np.pad(~mask[box], 1, constant_values=True), connectivity=6)
    result[box] = gaps[1:-1, 1:-1, 1:-1] != gaps[0, 0, 0]
    return result

"""Overlap and distance between two boolean masks. NaN stands for "not defined"."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage


def mean(values: Iterable[float]) -> float:
    """Of the values that are defined."""
    defined = [value for value in values if not math.isnan(value)]
    return math.fsum(defined) / len(defined) if defined else math.nan


def dice(prediction: np.ndarray, reference: np.ndarray) -> float:
    """Not defined if both masks are empty."""
    total = np.count_nonzero(prediction) + np.count_nonzero(reference)
    return float(2 * np.count_nonzero(prediction & reference) / total) if total else math.nan


def hd95(prediction: np.ndarray, reference: np.ndarray, spacing_mm: Sequence[float]) -> float:
    """The larger of the two directed 95th percentiles of the distance between surface voxels, in millimetres.

    A surface voxel has a face on the outside of its mask. Not defined if either mask is empty.
    """
    if not prediction.any() or not reference.any():
        return math.nan
    (box,) = ndimage.find_objects((prediction | reference).astype(np.uint8))
    one, other = (mask[box] & ~ndimage.binary_erosion(mask[box]) for mask in (prediction, reference))
    return max(
        float(np.percentile(ndimage.distance_transform_edt(~to, sampling=spacing_mm)[start], 95))
        for start, to in ((one, other), (other, one))
    )


def dice_outside(
    prediction: np.ndarray, reference: np.ndarray, lesion: np.ndarray, labels: Iterable[int]
) -> list[float]:
    """Each label's Dice between two label maps, leaving out the voxels of a lesion."""
    predicted, true = prediction[~lesion], reference[~lesion]
    return [dice(predicted == label, true == label) for label in labels]

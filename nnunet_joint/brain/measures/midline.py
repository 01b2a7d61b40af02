"""How far the middle of the brain lies from the middle of the skull."""

from collections.abc import Collection

import numpy as np
from scipy import ndimage

from nnunet_joint.brain.measures.cavity import Cavity
from nnunet_joint.brain.sides import paired_classes
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.geometry.grid import Grid

# Lines from left to right through the brain's centre. Further out, the falx holds the middle and the lobes overlap it.
_ALONG_MM, _ACROSS_MM = np.arange(-35, 35.1, 0.5), np.arange(-36, 36.1, 2)
_WIDEST_GAP_MM, _LEAST_SIDE_MM = 12, 3
# The median of a square of 10 mm counts, if most of its lines show the middle.
_SQUARE, _LEAST_LINES = 5, 13


def midline_shift_mm(labels: np.ndarray, grid: Grid, cavity: Cavity, dataset: JointDataset) -> float | None:
    """Where it is largest; positive to the patient's right. None if the labels do not show the middle.

    The middle lies between the classes of the left and of the right. Without such, it is the third ventricle.
    """
    starts = [each[0] for each in (_ALONG_MM, _ACROSS_MM, _ACROSS_MM)]
    to_frame = np.vstack([np.column_stack([np.diag([0.5, 2, 2]), starts]), [0, 0, 0, 1]])
    shape = (len(_ALONG_MM), len(_ACROSS_MM), len(_ACROSS_MM))
    mapping = np.linalg.solve(grid.affine, cavity.frame @ to_frame)
    lines = ndimage.affine_transform(labels, mapping, output_shape=shape, order=0, mode="grid-constant")

    def among(names: Collection[str]) -> np.ndarray:
        return np.isin(lines, [dataset.labels[name] for name in names if name in dataset.joint.classes])

    if pairs := [pair for pair in paired_classes(dataset).values() if dataset.joint.classes[pair[0]] == "tissue"]:
        return _largest(_between(*map(among, zip(*pairs, strict=True))))
    middles = _of_third_ventricle(among(["ventricles"]), among(["basal_ganglia"]))
    return float(np.median(middles)) if len(middles) >= _SQUARE else None


def _between(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """For each line, the cut that leaves most of each side on that side. NaN if that is not sharp."""
    balance = np.cumsum(left.astype(int) - right, 0)
    is_best = balance == balance.max(0)
    first, last = _ALONG_MM[is_best.argmax(0)], _ALONG_MM[::-1][is_best[::-1].argmax(0)]
    has_sides = 0.5 * np.minimum(left.sum(0), right.sum(0)) >= _LEAST_SIDE_MM
    return np.where(has_sides & (last - first <= _WIDEST_GAP_MM), (first + last) / 2 + 0.25, np.nan)


def _largest(middles: np.ndarray) -> float | None:
    squares = np.lib.stride_tricks.sliding_window_view(middles, (_SQUARE, _SQUARE)).reshape(-1, _SQUARE**2)
    squares = squares[np.isfinite(squares).sum(1) >= _LEAST_LINES]
    return float(max(np.nanmedian(squares, 1), key=abs)) if len(squares) else None


def _of_third_ventricle(ventricles: np.ndarray, nuclei: np.ndarray) -> np.ndarray:
    """The middle of each narrow run of fluid that has a thalamus close by on both sides."""
    runs, _ = ndimage.label(ventricles, np.pad(np.ones((3, 1, 1)), ((0, 0), (1, 1), (1, 1))))
    reach, middles = 2 * _LEAST_SIDE_MM, []
    for run, *line in ndimage.find_objects(runs):
        sides = (slice(max(run.start - reach, 0), run.start), slice(run.stop, run.stop + reach))
        if np.ptp(_ALONG_MM[run]) < _WIDEST_GAP_MM and all(nuclei[(side, *line)].any() for side in sides):
            middles.append(_ALONG_MM[run].mean())
    return np.array(middles)

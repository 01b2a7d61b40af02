"""Where one scan of a subject roughly lies in another, however far their headers are apart.

Edges are in the same places in every contrast. For each of a set of turns, one Fourier transform tries every shift.
"""

from itertools import product

import numpy as np
from scipy import fft, ndimage
from scipy.spatial.transform import Rotation

from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.volume import Volume

_SPACING_MM = 5.0
_STEP_DEGREES = 12
_MOST_DEGREES = 37
_RIVALS = 3


def search_edges(fixed: Volume, mask: np.ndarray, moving: Volume) -> list[np.ndarray]:
    """The likeliest matrices from the fixed volume's millimetres to the moving one's, the best first.

    Both volumes lie along the scanner's axes, in voxels of a few millimetres.
    """
    grid = moving.grid.around(moving.voxels != 0, _SPACING_MM, _SPACING_MM)
    shape = [fft.next_fast_len(size + 8, real=True) for size in grid.shape]
    spectrum = fft.rfftn(resample(_edge_strength(moving), moving.grid, grid), shape)
    near = ndimage.binary_dilation(mask)
    points = fixed.grid.positions(near)
    centre = points.mean(axis=0)
    weights = _edge_strength(fixed)[near]
    weights = weights - weights.mean()
    found = []
    steps = range(-(_MOST_DEGREES // _STEP_DEGREES), _MOST_DEGREES // _STEP_DEGREES + 1)
    for vector in _STEP_DEGREES * np.array(list(product(steps, repeat=3))):
        if np.linalg.norm(vector) <= _MOST_DEGREES:
            turn = Rotation.from_rotvec(vector, degrees=True).as_matrix()
            cells = np.rint((points - centre) @ turn.T / _SPACING_MM).astype(int)
            pattern = np.bincount(np.ravel_multi_index(tuple(cells.T), shape, "wrap"), weights, np.prod(shape))
            scores = fft.irfftn(spectrum * fft.rfftn(pattern.reshape(shape).astype(np.float32)).conj(), shape)
            found.append((scores.max(), _as_matrix(turn, centre, np.unravel_index(scores.argmax(), shape), grid)))
    return [matrix for _, matrix in sorted(found, key=lambda pair: -pair[0])[:_RIVALS]]


def _as_matrix(turn: np.ndarray, centre: np.ndarray, index: tuple[np.intp, ...], grid: Grid) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3] = turn
    matrix[:3, 3] = grid.affine[:3] @ [*index, 1] - turn @ centre
    return matrix


def _edge_strength(volume: Volume) -> np.ndarray:
    """How much more of an edge each voxel is than its surround. The skin's strong ones count no more than others."""
    strength = ndimage.gaussian_gradient_magnitude(volume.voxels, 0.6)
    strength = np.minimum(strength, np.percentile(strength[volume.voxels != 0], 75))
    spacing_mm = volume.grid.spacing_mm
    return ndimage.gaussian_filter(strength, 2.5 / spacing_mm) - ndimage.gaussian_filter(strength, 8 / spacing_mm)

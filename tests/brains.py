"""A real-looking brain in four contrasts, painted from a warped MNI152 template."""

from functools import cache

import numpy as np
from nibabel.affines import from_matvec
from nilearn import datasets
from scipy import ndimage
from scipy.spatial.transform import Rotation

# Fluid, grey matter, white matter and vessels.
SIGNALS = {
    "T1": (250, 700, 1000, 650),
    "T1c": (250, 720, 950, 1900),
    "T2": (1500, 750, 500, 400),
    "FLAIR": (150, 850, 650, 500),
}


@cache
def brain(spacing_mm):
    """Images by modality, and their affine. Read only."""
    rng = np.random.default_rng(0)
    maps = datasets.load_mni152_template(), datasets.load_mni152_gm_template(), datasets.load_mni152_wm_template()
    affine = from_matvec(np.eye(3) * spacing_mm, [-96, -126, -96])
    shape = tuple(round(size / spacing_mm) for size in (192, 222, 204))
    mapping = (
        np.linalg.inv(maps[0].affine) @ from_matvec(np.diag([1.1, 1.06, 1.12])) @ moved(0, -10, (1, 0, 0)) @ affine
    )
    points = np.einsum("ij,j...->i...", mapping[:3], [*np.indices(shape), np.ones(shape)])
    waves = ndimage.gaussian_filter(rng.normal(size=points.shape), (0, *[15 / spacing_mm] * 3))
    points += 1.5 * waves / waves.std()
    t1, grey, white = (ndimage.map_coordinates(each.get_fdata(), points, order=1) for each in maps)
    inside = ndimage.binary_fill_holes(t1 > 0.1)
    vessels = (1 - grey - white > 0.3) & (np.abs(waves[0]) < 0.1 * waves.std())
    shares = np.array([(1 - grey - white).clip(0), grey, white]) * ~vessels
    signals = {name: np.tensordot(each, [*shares, vessels], 1) for name, each in SIGNALS.items()}
    return {k: ((v + rng.normal(0, 15, shape)).clip(40) * inside).astype("f4") for k, v in signals.items()}, affine


def moved(millimetres, degrees, axis=(0.6, 0, 0.8)):
    turn = Rotation.from_rotvec(degrees * np.array(axis), degrees=True).as_matrix()
    return from_matvec(turn, millimetres * np.array([0.48, 0.6, -0.64]))


def with_skull(image, spacing_mm):
    distance_mm = spacing_mm * ndimage.distance_transform_edt(image == 0)
    shells = np.select([distance_mm == 0, distance_mm < 8, distance_mm < 16], [0, 0.1, 1.3], 0.02)
    noise = np.random.default_rng(0).uniform(0.8, 1.2, image.shape)
    return (image + shells * noise * np.percentile(image[image > 0], 80)).astype(np.float32)

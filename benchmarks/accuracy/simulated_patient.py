"""A control as a hospital's patient with a tumour, by the physics of spin echoes. It shares no code with training."""

import numpy as np
from scipy import ndimage

from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.scan import Scan

# Proton density, and T1 and T2 in ms, near 1.5 T. The last is a T1 under the contrast agent.
_TISSUES = {
    "fluid": (1.0, 4000, 2000, 4000),
    "grey": (0.83, 950, 100, 900),
    "white": (0.72, 600, 75, 590),
    "oedema": (0.88, 1100, 170, 1050),
    "enhancing": (0.88, 1150, 130, 280),
    "necrosis": (0.96, 2000, 350, 2000),
}
# Repetition, echo and inversion time in ms, and the axis of the slices.
_PROTOCOLS = {"T1": (550, 12, 0, 0), "T1c": (550, 12, 0, 2), "T2": (4500, 100, 0, 2), "FLAIR": (9000, 110, 2300, 1)}
_SLICE_MM, _CORE_MM, _SHELL_MM, _OEDEMA_MM, _RIM_MM = 5, 17.0, 4.0, 10.0, 3.0
GREY, WHITE, VENTRICLES = 1, 2, 4


def as_patient(control: Scan, labels: np.ndarray, seed: int) -> tuple[Scan, np.ndarray, np.ndarray]:
    """Four modalities at 2 mm, the six tissues where the tumour has moved them, and the tumour."""
    rng, fine = np.random.default_rng(seed), control.grid.around(control.mask, 1, 8)
    t1, labels = resample(control.images[0], control.grid, fine), resample(labels, control.grid, fine, labels=True)
    brain = ndimage.binary_fill_holes(ndimage.distance_transform_edt(labels == 0) <= _RIM_MM)
    depth = ndimage.distance_transform_edt(brain)
    places = np.argwhere((labels == WHITE) & (depth > 24) & (depth < 30))
    offsets = np.indices(fine.shape, np.float32) - places[rng.integers(len(places))].reshape(3, 1, 1, 1)
    radius = np.linalg.norm(offsets, axis=0).clip(1e-3)
    # Tissue keeps its volume as the core grows, but for the last 15 mm under the skull.
    inwards = (radius - np.cbrt((radius**3 - _CORE_MM**3).clip(0))) * (depth / 15).clip(max=1)
    origins = np.indices(fine.shape, np.float32) - offsets * inwards / radius
    levels = [np.median(t1[labels == label]) for label in (VENTRICLES, GREY, WHITE)]
    t1, labels = (ndimage.map_coordinates(each, origins, order=order) for each, order in ((t1, 1), (labels, 0)))

    parts = {
        "necrosis": radius < _CORE_MM - _SHELL_MM,
        "enhancing": (radius >= _CORE_MM - _SHELL_MM) & (radius < _CORE_MM),
        "oedema": (radius >= _CORE_MM) & (radius < _CORE_MM + _OEDEMA_MM) & (labels == WHITE),
    }
    tumour = np.any(list(parts.values()), axis=0)
    shares = {
        name: np.interp(t1, levels, row) * ~tumour for name, row in zip(_TISSUES, np.eye(3), strict=False)
    } | parts
    grid, images = control.grid.around(control.mask, 2, 8), {}
    inside = resample(brain, fine, grid, labels=True)
    for channel, (name, (*_, axis)) in enumerate(_PROTOCOLS.items()):
        signal = sum(share * _signal(tissue, name) for tissue, share in shares.items()) * brain
        tilt = np.tensordot(rng.normal(0, 0.0015, 3), offsets, 1)
        slabs = np.moveaxis(ndimage.uniform_filter1d(signal * np.exp(tilt), _SLICE_MM, axis), axis, 0)[::_SLICE_MM]
        noise = rng.normal(0, _signal("white", name) / 25, (2, *slabs.shape))
        thick = np.moveaxis(np.hypot(slabs + noise[0], noise[1]), 0, axis).astype(np.float32)
        own = Grid(thick.shape, fine.affine @ np.diag(np.where(np.arange(4) == axis, _SLICE_MM, 1)))
        images[channel] = resample(thick, own, grid).clip(1e-4) * inside
    truth, tumour = (resample(each, fine, grid, labels=True) for each in (labels, tumour))
    return Scan(images, inside, grid), truth, tumour


def _signal(tissue: str, modality: str) -> float:
    (density, t1, t2, enhanced), (repetition, echo, inversion, _) = _TISSUES[tissue], _PROTOCOLS[modality]
    t1 = enhanced if modality == "T1c" else t1
    recovered = (
        1 - 2 * np.exp(-inversion / t1) + np.exp(-repetition / t1) if inversion else 1 - np.exp(-repetition / t1)
    )
    return float(density * abs(recovered) * np.exp(-echo / t2))

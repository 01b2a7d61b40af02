"""A control as a hospital's patient with a tumour, by the physics of spin echoes. It shares no code with training."""

from functools import partial

import numpy as np
from scipy import ndimage

from benchmarks.shared.cases import Case
from benchmarks.shared.glioma_dataset import GliomaDataset
from benchmarks.shared.scores import LABELS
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
_SLICE_MM = 5
_CORE_MM = 17.0
_SHELL_MM = 4.0
_OEDEMA_MM = 10.0
_RIM_MM = 3.0


def simulate_patient(dataset: GliomaDataset, seed: int) -> tuple[Scan, np.ndarray]:
    """The seeds take the test controls in turn. Each patient is made once, for all benchmarks in the workspace."""
    controls = dataset.controls
    return dataset.make_once(f"patient {seed}", partial(_simulate, controls[seed % len(controls)], seed))


def _simulate(case: Case, seed: int) -> tuple[Scan, np.ndarray]:
    """Four modalities at 2 mm, and a reference: the displaced tissues, with the whole tumour as oedema."""
    rng = np.random.default_rng(seed)
    control, labels = case.read()
    fine = control.grid.around(control.mask, 1, 8)
    t1 = resample(control.images[0], control.grid, fine)
    labels = resample(labels, control.grid, fine, labels=True)
    brain = ndimage.binary_fill_holes(ndimage.distance_transform_edt(labels == 0) <= _RIM_MM)
    depth = ndimage.distance_transform_edt(brain)
    places = np.argwhere((labels == LABELS["white_matter"]) & (depth > 24) & (depth < 30))
    offsets = np.indices(fine.shape, np.float32) - places[rng.integers(len(places))].reshape(3, 1, 1, 1)
    radius = np.linalg.norm(offsets, axis=0).clip(1e-3)
    # Tissue keeps its volume as the core grows, but for the last 15 mm under the skull.
    inwards = (radius - np.cbrt((radius**3 - _CORE_MM**3).clip(0))) * (depth / 15).clip(max=1)
    origins = np.indices(fine.shape, np.float32) - offsets * inwards / radius
    levels = [np.median(t1[labels == LABELS[name]]) for name in ("ventricles", "grey_matter", "white_matter")]
    t1 = ndimage.map_coordinates(t1, origins, order=1)
    labels = ndimage.map_coordinates(labels, origins, order=0)

    parts = {
        "necrosis": radius < _CORE_MM - _SHELL_MM,
        "enhancing": (radius >= _CORE_MM - _SHELL_MM) & (radius < _CORE_MM),
        "oedema": (radius >= _CORE_MM) & (radius < _CORE_MM + _OEDEMA_MM) & (labels == LABELS["white_matter"]),
    }
    tumour = np.any(list(parts.values()), axis=0)
    shares = {name: np.interp(t1, levels, row) * ~tumour for name, row in zip(_TISSUES, np.eye(3), strict=False)}
    shares |= parts

    grid = control.grid.around(control.mask, 2, 8)
    images = {}
    inside = resample(brain, fine, grid, labels=True)
    for channel, (name, (*_, axis)) in enumerate(_PROTOCOLS.items()):
        signal = sum(share * _signal(tissue, name) for tissue, share in shares.items()) * brain
        tilt = np.tensordot(rng.normal(0, 0.0015, 3), offsets, 1)
        slabs = np.moveaxis(ndimage.uniform_filter1d(signal * np.exp(tilt), _SLICE_MM, axis), axis, 0)[::_SLICE_MM]
        noise = rng.normal(0, _signal("white", name) / 25, (2, *slabs.shape))
        thick = np.moveaxis(np.hypot(slabs + noise[0], noise[1]), 0, axis).astype(np.float32)
        own = Grid(thick.shape, fine.affine @ np.diag(np.where(np.arange(4) == axis, _SLICE_MM, 1)))
        images[channel] = resample(thick, own, grid).clip(1e-4) * inside
    reference = resample(labels, fine, grid, labels=True)
    reference[resample(tumour, fine, grid, labels=True)] = LABELS["oedema"]
    return Scan(images, inside, grid), reference


def _signal(tissue: str, modality: str) -> float:
    density, t1, t2, enhanced = _TISSUES[tissue]
    repetition, echo, inversion, _ = _PROTOCOLS[modality]
    t1 = enhanced if modality == "T1c" else t1
    left = np.exp(-repetition / t1)
    recovered = 1 - 2 * np.exp(-inversion / t1) + left if inversion else 1 - left
    return float(density * abs(recovered) * np.exp(-echo / t2))

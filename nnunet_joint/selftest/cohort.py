"""A simulated cohort: cartoon brains, saved as the layouts neuromorphometrics and brats2018 expect them."""

from pathlib import Path

import numpy as np

from nnunet_joint.geometry.filters import blur, smooth_field, thick_slices
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.io.nifti import write_image
from nnunet_joint.methods.artefacts import bias_field

SUFFIXES = ("t1", "t1ce", "t2", "flair")
"""Of a patient's scans."""
_FIELD_OF_VIEW_MM = (168, 200, 168)

# For each class: its signal on a research T1; on a clinical T1, T1c, T2 and FLAIR; and its label in the two layouts.
_CLASSES = {
    "background": (0.25, (0.35, 0.35, 1.0, 0.15), 0, 0),
    "grey_matter": (0.65, (0.78, 0.75, 0.60, 0.60), 100, 0),
    "white_matter": (1.00, (1.00, 0.90, 0.42, 0.48), 44, 0),
    "basal_ganglia": (0.80, (0.87, 0.82, 0.50, 0.55), 57, 0),
    "ventricles": (0.22, (0.32, 0.32, 1.0, 0.15), 51, 0),
    "cerebellum": (0.74, (0.83, 0.80, 0.55, 0.58), 38, 0),
    "brainstem": (0.93, (0.95, 0.88, 0.45, 0.50), 35, 0),
    "necrosis": (0.0, (0.45, 0.40, 0.95, 0.75), 0, 1),
    "oedema": (0.0, (0.68, 0.66, 0.82, 1.00), 0, 2),
    "enhancing": (0.0, (0.60, 1.50, 0.70, 0.85), 0, 4),
}
LABELS = {name: value for value, name in enumerate(_CLASSES)}
_RESEARCH_T1, _CLINICAL, _NEUROMORPHOMETRICS, _BRATS = (
    np.array(column) for column in zip(*_CLASSES.values(), strict=True)
)


def write_cohort(folder: Path, *, subjects: int, spacing_mm: float, seed: int) -> None:
    """Write `controls/` and `patients/` with so many subjects each, and the patients' complete labels in `truth/`."""
    rng = np.random.default_rng(seed)
    shape = tuple(round(size / spacing_mm) for size in _FIELD_OF_VIEW_MM)
    grid = Grid(shape, np.diag([spacing_mm] * 3 + [1.0]))
    for name in ("controls", "patients", "truth"):
        (folder / name).mkdir(parents=True)
    for index in range(subjects):
        name = f"{seed}{index:03d}"
        labels, brain = _simulate_head(grid, rng, patient=False)
        t1 = _simulate_scan(_RESEARCH_T1[labels], brain, grid, rng)
        write_image(folder / "controls" / f"{name}_SS.nii.gz", t1, grid)
        write_image(folder / "controls" / f"{name}_glm.nii.gz", _NEUROMORPHOMETRICS[labels].astype(np.uint8), grid)

        labels, brain = _simulate_head(grid, rng, patient=True)
        for suffix, signals in zip(SUFFIXES, _CLINICAL.T, strict=True):
            signal = thick_slices(signals[labels], 2, rng.uniform(3, 6) / spacing_mm)
            image = _simulate_scan(signal, brain, grid, rng)
            write_image(folder / "patients" / f"{name}_{suffix}.nii.gz", image, grid)
        write_image(folder / "patients" / f"{name}_seg.nii.gz", _BRATS[labels].astype(np.uint8), grid)
        write_image(folder / "truth" / f"{name}.nii.gz", labels, grid)


def _simulate_head(grid: Grid, rng: np.random.Generator, *, patient: bool) -> tuple[np.ndarray, np.ndarray]:
    """The labels and the brain mask of one subject: ellipsoids in a smoothly warped space."""

    def field(scale_mm: float) -> np.ndarray:
        return smooth_field(grid.shape, grid.spacing_mm.tolist(), scale_mm, rng)

    x, y, z = (
        (index - (size - 1) / 2) * step * rng.uniform(0.96, 1.06) + 2.5 * field(45)
        for index, size, step in zip(np.indices(grid.shape), grid.shape, grid.spacing_mm, strict=True)
    )

    def radius(centre: tuple[float, ...], radii: tuple[float, ...], across: np.ndarray = abs(x)) -> np.ndarray:  # noqa: B008
        return np.sqrt(sum(((at - c) / r) ** 2 for at, c, r in zip((across, y, z), centre, radii, strict=True)))

    cerebrum = radius((0, 0, 12), (62, 78, 50))
    shapes = {
        "grey_matter": cerebrum < 1,
        "white_matter": (cerebrum < 0.8 + 0.06 * field(14)) & ((abs(x) > 5) | (z < 32)),
        "basal_ganglia": radius((24, 4, 2), (12, 20, 13)) < 1,
        "ventricles": radius((10, 0, 18), (8, 27, 10)) < rng.uniform(0.9, 1.15),
        "cerebellum": radius((0, -44, -36), (44, 26, 20)) < 1,
        "brainstem": radius((0, -8, -34), (13, 14, 26)) < 1,
    }
    tissue = np.any(list(shapes.values()), axis=0)
    if patient:
        centre = (rng.choice([-1, 1]) * rng.uniform(22, 38), rng.uniform(-38, 38), rng.uniform(8, 30))
        tumour = radius(centre, tuple(rng.uniform(20, 30, 3)), across=x) + 0.08 * field(15)
        shapes |= {name: tissue & (tumour < r) for name, r in (("oedema", 1), ("enhancing", 0.68), ("necrosis", 0.42))}
    labels = np.zeros(grid.shape, np.uint8)
    for name, inside in shapes.items():
        labels[inside] = LABELS[name]
    # Patients' scans are stripped loosely, and keep a rim of fluid.
    rim = blur(tissue.astype(np.float32), grid.spacing_mm.tolist(), 4) > (0.2 if patient else 0.5)
    return labels, tissue | rim


def _simulate_scan(signal: np.ndarray, brain: np.ndarray, grid: Grid, rng: np.random.Generator) -> np.ndarray:
    spacing_mm = grid.spacing_mm.tolist()
    signal = bias_field(blur(signal, spacing_mm, 1.2), spacing_mm, 0.05, rng) + rng.normal(0, 0.025, grid.shape)
    return (brain * (signal * rng.uniform(400, 900)).clip(min=1)).astype(np.int16)

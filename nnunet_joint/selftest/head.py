"""The MNI152 brain in four contrasts, with a simulated glioma in its left frontal lobe."""

from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

from nnunet_joint.brain.preparation.template import fine_template
from nnunet_joint.geometry.filters import blur, smooth_field
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.masks import bounding_box, filled
from nnunet_joint.io.nifti import write_image
from nnunet_joint.training.pushing import push_aside

# In the template's millimetres.
_TUMOUR_MM = (-30, 22, 24)

# The template is larger than most real brains.
_SCALE = 0.92
# Voxels around the brain.
_MARGIN = 4
# Fluid, grey matter, white matter, oedema, enhancing tumour and necrosis.
_SIGNALS = {
    "t1": (0.3, 0.72, 1, 0.72, 0.66, 0.48),
    "t1ce": (0.35, 0.8, 1, 0.76, 1.9, 0.55),
    "t2": (2.7, 1.4, 1, 2.1, 1.7, 2.6),
    "flair": (0.3, 1.22, 1, 2.05, 1.75, 1.5),
}


def write_head(folder: Path) -> None:
    """As mni152_t1.nii.gz and so on."""
    rng = np.random.default_rng(0)
    spacing_mm = [_SCALE] * 3
    t1 = fine_template("t1")
    box = bounding_box(t1.voxels > 0)
    brain = np.pad(filled(t1.voxels[box] > 0), _MARGIN)
    affine = t1.grid.affine.copy()
    affine[:, 3] = affine @ [*(side.start - _MARGIN for side in box), 1]
    shares = (fine_template("gm").voxels, fine_template("wm").voxels)
    tissue = np.stack([np.pad(share[box] / share.max(), _MARGIN) for share in shares])

    # The tumour is a set of uneven shells, each with a soft edge.
    offsets = np.indices(brain.shape, np.float32).T - apply_affine(np.linalg.inv(affine), _TUMOUR_MM).astype(np.float32)
    radius = np.linalg.norm(offsets.T, axis=0) + 1.5 * smooth_field(brain.shape, spacing_mm, 14, rng)
    (grey, white), _ = push_aside(tissue, np.where(brain, 1, -1), radius < 15, spacing_mm, 0.5)
    fluid = (1 - grey - white).clip(0)
    core = ((16 - radius) / 2 + 0.5).clip(0, 1)
    necrosis = ((11 - radius) / 2 + 0.5).clip(0, 1)
    oedema = ((30 - radius) / 5).clip(0, 1) * (2 * white - 0.4).clip(0, 1)
    texture = 1 + 0.07 * smooth_field(brain.shape, spacing_mm, 6, rng)
    parts = [each * (1 - oedema) * (1 - core) for each in (fluid, grey, white)]
    parts += [texture * each for each in (oedema * (1 - core), core - necrosis, necrosis)]

    grid = Grid(brain.shape, np.diag([*spacing_mm, 1]) @ affine)
    folder.mkdir(parents=True)
    for name, signals in _SIGNALS.items():
        image = blur(np.tensordot(np.array(signals, np.float32), parts, 1), spacing_mm, 0.5)
        image += 0.015 * rng.standard_normal(brain.shape, np.float32)
        write_image(folder / f"mni152_{name}.nii.gz", (500 * image).clip(1).astype(np.int16) * brain, grid)

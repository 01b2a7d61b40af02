"""A shift whose truth is known, for `accuracy methods`.

Every second training control of DATA/oasis, and all test controls, get another contrast curve, bias field and slice
thickness. One dataset has the shifted training scans without their labels, and one with them.
"""

import shutil
from pathlib import Path

import numpy as np

from benchmarks.shared.cases import find_controls
from nnunet_joint.geometry.filters import smooth_field, thick_slices
from nnunet_joint.io.formats import read_image
from nnunet_joint.io.nifti import write_image
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.files import written_atomically

# Each is past what training draws: powers from 0.6, gains of up to 0.2 that vary over 100 mm, and slices up to 6.5 mm.
POWER = 0.3
BIAS_STRENGTH = 0.25
BIAS_SCALE_MM = 40
THICKNESS_MM = 8.0

UNLABELLED_ID = 511
LABELLED_ID = 512


def write_shifted(scan: Path, target: Path, rng: np.random.Generator) -> None:
    voxels, grid = read_image(scan)
    image = grid.to_canonical(voxels)
    spacing_mm = grid.canonical_spacing_mm
    brain = image != 0
    signal = thick_slices(image.clip(min=0) / image[brain].mean(), 0, THICKNESS_MM / spacing_mm[0], rng.random())
    signal = signal**POWER * np.exp(BIAS_STRENGTH * smooth_field(signal.shape, spacing_mm, BIAS_SCALE_MM, rng))
    write_image(target, grid.from_canonical(brain * (1000 * signal).clip(1, 32_000)).astype(np.int16), grid)


def write_sources(data: Path, folder: Path) -> None:
    rng = np.random.default_rng(0)
    training = find_controls(data, "train")
    for name, cases in {"plain": training[::2], "shifted": training[1::2], "test": find_controls(data, "test")}.items():
        (folder / name).mkdir(parents=True)
        for case in cases:
            t1 = case.scans["T1"]
            (labels,) = case.references
            shutil.copy(labels, folder / name)
            if name == "plain":
                shutil.copy(t1, folder / name)
            else:
                write_shifted(t1, folder / name / t1.name, rng)
    (folder / "unlabelled").mkdir()
    for scan in (folder / "shifted").glob("*_SS.nii.gz"):
        shutil.copy(scan, folder / "unlabelled" / scan.name.replace("_SS", "_t1"))


def convert(workspace: Workspace, data: Path, dataset_id: int) -> None:
    if any(workspace.folder.glob(f"nnUNet_raw/Dataset{dataset_id}_*")):
        return
    sources = workspace.folder / "sources"
    if not sources.exists():
        with written_atomically(sources) as folder:
            write_sources(data, folder)
    flags = ["--source", "neuromorphometrics", sources / "plain"]
    if dataset_id == LABELLED_ID:
        flags += ["--source", "neuromorphometrics", sources / "shifted"]
    else:
        flags += ["--source", "unlabelled", sources / "unlabelled"]
    flags += ["--test-source", "neuromorphometrics", sources / "test"]
    workspace.run("nnUNetJoint_convert", "-d", dataset_id, *flags)

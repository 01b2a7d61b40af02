"""A shift whose truth is known, for comparison.py.

Every second training control of DATA/oasis, and all test controls, get another contrast curve, bias field and slice
thickness. One dataset has the shifted training scans without their labels, and one with them.
"""

import shutil
from pathlib import Path

import numpy as np

from nnunet_joint.errors import InputError
from nnunet_joint.geometry.filters import smooth_field, thick_slices
from nnunet_joint.io.formats import read_image
from nnunet_joint.io.nifti import write_image
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.files import written_atomically

# Each is past what training draws: powers from 0.6, gains of up to 0.2 that vary over 100 mm, and slices up to 6.5 mm.
POWER, BIAS_STRENGTH, BIAS_SCALE_MM, THICKNESS_MM = 0.3, 0.25, 40, 8.0

UNLABELLED, LABELLED = 511, 512


def write_shifted(scan: Path, target: Path, rng: np.random.Generator) -> None:
    voxels, grid = read_image(scan)
    image, spacing_mm = grid.to_canonical(voxels), grid.canonical_spacing_mm
    brain = image != 0
    signal = thick_slices(image.clip(min=0) / image[brain].mean(), 0, THICKNESS_MM / spacing_mm[0], rng.random())
    signal = signal**POWER * np.exp(BIAS_STRENGTH * smooth_field(signal.shape, spacing_mm, BIAS_SCALE_MM, rng))
    write_image(target, grid.from_canonical(brain * (1000 * signal).clip(1, 32_000)).astype(np.int16), grid)


def write_sources(oasis: Path, folder: Path) -> None:
    rng = np.random.default_rng(0)
    training, test = (sorted((oasis / part).glob("*_SS.nii.gz")) for part in ("train", "test"))
    if not training or not test:
        raise InputError(f"{oasis} lacks train or test scans. See documentation/accuracy.md for what it holds.")
    for name, scans in {"plain": training[::2], "shifted": training[1::2], "test": test}.items():
        (folder / name).mkdir(parents=True)
        for scan in scans:
            shutil.copy(scan.with_name(scan.name.replace("_SS", "_glm")), folder / name)
            if name == "plain":
                shutil.copy(scan, folder / name)
            else:
                write_shifted(scan, folder / name / scan.name, rng)
    (folder / "unlabelled").mkdir()
    for scan in (folder / "shifted").glob("*_SS.nii.gz"):
        shutil.copy(scan, folder / "unlabelled" / scan.name.replace("_SS", "_t1"))


def convert(workspace: Workspace, data: Path) -> None:
    sources = workspace.folder / "sources"
    if not sources.exists():
        with written_atomically(sources) as folder:
            write_sources(data / "oasis", folder)
    shifted = {
        UNLABELLED: ("unlabelled", sources / "unlabelled"),
        LABELLED: ("neuromorphometrics", sources / "shifted"),
    }
    for dataset_id, source in shifted.items():
        if not any(workspace.folder.glob(f"nnUNet_raw/Dataset{dataset_id}_*")):
            workspace.run(
                *("nnUNetJoint_convert", "-d", dataset_id, "--source", "neuromorphometrics", sources / "plain"),
                *("--source", *source, "--test-source", "neuromorphometrics", sources / "test"),
            )

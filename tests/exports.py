"""Folders of scans whose voxels do not matter, and the cases that they give."""

import numpy as np
from dicom_files import write_series

from nnunet_joint.intake.assignments import read_intake

CHANNELS = ("T1", "T1c", "T2", "FLAIR")


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / f"{name}.nii.gz").touch()


def found(folder, table=None, channels=CHANNELS):
    """Each case's fault, or else the names of its scans by modality."""
    return {
        case.name: case.fault or {key: each.path.name.removesuffix(".nii.gz") for key, each in case.inputs.items()}
        for case in read_intake(folder, table, channels).cases
    }


def series(folder, description, slices=3, depth_mm=150, axes=(0, 1, 2), **tags):
    affine = np.diag([5, 5, depth_mm / slices, 1.0])
    return write_series(folder, np.ones((40, 40, slices)), affine[[*axes, 3]], description, **tags)

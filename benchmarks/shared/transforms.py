"""The registrations that the publisher of the ward's scans gives, as matrices between millimetres."""

from pathlib import Path

import numpy as np
from nibabel.affines import from_matvec

from nnunet_joint.geometry.grid import LPS_TO_RAS


def reference_folder(scan: Path) -> Path:
    """That of the patient whose scan is in ward/scans."""
    return scan.parents[2] / "reference" / scan.parent.name


def has_transform(scan: Path) -> bool:
    return "FLAIR" in scan.name or _transform_file(scan).exists()


def read_from_flair(scan: Path) -> np.ndarray:
    """From the visit's FLAIR to this scan."""
    return np.eye(4) if "FLAIR" in scan.name else _read_itk_transform(_transform_file(scan))


def read_from_common_space(scan: Path) -> np.ndarray:
    """From the space of the patient's brain mask and changed lesions to this scan."""
    study = scan.name.partition("_")[0]
    return read_from_flair(scan) @ _read_itk_transform(reference_folder(scan) / f"{study}_FLAIR_to_common_space.txt")


def _transform_file(scan: Path) -> Path:
    return reference_folder(scan) / scan.name.replace(".nii.gz", "_intrastudy_to_FLAIR.txt")


def _read_itk_transform(path: Path) -> np.ndarray:
    values, centre = (np.array(line.split()[1:], float) for line in path.read_text().splitlines()[3:5])
    linear = values[:9].reshape(3, 3)
    return LPS_TO_RAS @ from_matvec(linear, values[9:] + centre - linear @ centre) @ LPS_TO_RAS

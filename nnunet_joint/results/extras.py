"""The files that a user may ask for beside each label map."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import InputError
from nnunet_joint.inference.prediction import Prediction
from nnunet_joint.io.inputs import Input
from nnunet_joint.support.files import writing

FAILED_EXTRA = "failed extra"
"""The kind of a flag."""

PROBABILITIES, UNCERTAINTY, DICOM_SEG = "probabilities.nii.gz", "uncertainty.nii.gz", "segmentation.dcm"

DicomWriter = Callable[[Path, np.ndarray, Input, JointDataset], None]
"""Writes labels as a DICOM-SEG of their series. Exports lie above the results, which are therefore handed it."""


@dataclass(frozen=True)
class Extras:
    """The files to write beside each label map."""

    probabilities: bool = False
    uncertainty: bool = False
    dicom_seg: bool = False

    def names(self, from_dicom: bool) -> list[str]:
        wanted = {
            PROBABILITIES: self.probabilities,
            UNCERTAINTY: self.uncertainty,
            DICOM_SEG: self.dicom_seg and from_dicom,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]


def stack_probabilities(prediction: Prediction) -> np.ndarray:
    """(*space, class), on the scan's grid."""
    result = np.empty((*prediction.scan.grid.shape, prediction.classes), np.float32, order="F")
    for label in range(prediction.classes):
        result[..., label] = prediction.probability(label)
    return result


def try_to_write(path: Path, write: Callable[[Path], None]) -> str | None:
    """Returns why it failed, if it did. Whatever stops an extra, the label map stays."""
    try:
        with writing(path, "Make room, and run the command again."):
            write(path)
    except InputError as error:
        return f"{path.name} is not written: {error}"
    except Exception as error:  # Its text may quote a header.
        return f"{path.name} is not written, as {type(error).__name__} was raised. Export the series again."
    return None

"""The brain's part in training. `domain.learning.Learning` describes each member."""

from collections.abc import Sequence

import numpy as np

from nnunet_joint.brain.mixture import refine_pseudo_labels
from nnunet_joint.brain.painting.contrasts import paint_lesion
from nnunet_joint.brain.painting.synthesis import BrainSynthesis
from nnunet_joint.brain.starter_weights import start_from_starter
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.dataset.intensity import Normalisation
from nnunet_joint.geometry.grid import LEFT_RIGHT_AXIS
from nnunet_joint.plugin import READER

_DIFFUSE_LESION = "white_matter_lesion"
# How the names of the classes end that are mostly white matter.
_WHITE_MATTER = ("white_matter", "callosum", "stem", "diencephalon")


class BrainLearning:
    reader = READER
    # Scans are reoriented, so a brain is never upside down, and heads differ by no more than a tilt.
    mirror_axes: tuple[int, ...] = (LEFT_RIGHT_AXIS,)
    rotation_degrees = 20.0

    synthesis = BrainSynthesis
    paint_lesion = staticmethod(paint_lesion)
    refine_pseudo_labels = staticmethod(refine_pseudo_labels)
    start_from_starter = staticmethod(start_from_starter)

    def mark_outside(self, labels: np.ndarray) -> np.ndarray:
        """Scans are stripped, so their non-zero part is the brain."""
        return labels

    def normalisation(self, data: np.ndarray, mask: np.ndarray) -> Normalisation:
        """Z-scores inside the brain. A channel that is constant there is absent.

        nnU-Net's own normalisation comes close, but its resampling smears values over the brain's edge, and it uses
        the brain's mask only if cropping shrinks the dataset by a quarter.
        """
        inside = data[:, mask]
        std = inside.std(axis=1, dtype=np.float64)
        return Normalisation(inside.mean(axis=1, dtype=np.float64), std, present=std > 0)

    def hides_parts(self, dataset: JointDataset, channels: Sequence[int]) -> bool:
        return list(channels) == [0] and dataset.channels[0] == "T1"

    def diffuse_lesions(self, dataset: JointDataset) -> dict[int, list[int]]:
        if _DIFFUSE_LESION not in dataset.labels:
            return {}
        white_matter = [label for name, label in dataset.labels.items() if name.endswith(_WHITE_MATTER)]
        return {dataset.labels[_DIFFUSE_LESION]: white_matter}

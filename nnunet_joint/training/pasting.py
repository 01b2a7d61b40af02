"""Moves and alters real lesions. Images are normalised, in 2D or 3D."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.geometry.filters import blur

_EDGE_MM = 3.0


@dataclass(frozen=True)
class LesionLabels:
    """The labels of the lesion classes, and the one for voxels that are not scored."""

    classes: tuple[int, ...]
    ignore: int

    @classmethod
    def of(cls, dataset: JointDataset) -> "LesionLabels":
        # The first value past the classes is nnU-Net's ignore label, where a dataset has one.
        return cls(dataset.labels_of("lesion"), ignore=len(dataset.joint.classes) + 1)

    def split(self, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The masks of the lesions and of the healthy tissue."""
        lesion = np.isin(labels, self.classes)
        return lesion, ~lesion & (labels != OUTSIDE) & (labels != self.ignore)


def paste_lesion(
    host: np.ndarray,
    host_labels: np.ndarray,
    donor: np.ndarray,
    donor_labels: np.ndarray,
    spacing_mm: Sequence[float],
    lesion_labels: LesionLabels,
) -> tuple[np.ndarray, np.ndarray]:
    """Blend a patient's lesions into a control, where they fall on its tissue. Both are (channel, *space).

    The lesions keep their contrast to the donor's healthy tissue. Their margin, which shows more of the donor than of
    the host, has no certain class and is ignored.
    """
    lesion, healthy = lesion_labels.split(donor_labels)
    lesion &= host_labels > 0
    if not lesion.any() or not healthy.any():
        return host, host_labels
    weight = np.maximum(lesion, (2 * blur(lesion.astype(np.float32), spacing_mm, _EDGE_MM)).clip(max=1))
    weight *= (host_labels != OUTSIDE) & (donor_labels != OUTSIDE)
    matched = donor - _medians(donor, healthy) + _medians(host, host_labels > 0)
    labels = np.where(lesion, donor_labels, np.where(weight > 0.5, lesion_labels.ignore, host_labels))
    return host + weight * (matched - host), labels.astype(host_labels.dtype)


def _medians(images: np.ndarray, mask: np.ndarray) -> np.ndarray:
    voxels = np.flatnonzero(mask)
    sample = images.reshape(len(images), -1)[:, voxels[:: 1 + len(voxels) // 5000]]
    return np.median(sample, axis=1).reshape(-1, *[1] * mask.ndim)


def fade_lesion(image: np.ndarray, lesion: np.ndarray, healthy: np.ndarray, share: float) -> np.ndarray:
    """Take away a share of the lesion's contrast to healthy tissue: diffuse lesions are faint, and rare in data."""
    if not lesion.any() or not healthy.any():
        return image
    excess = image - np.median(image[healthy])
    return image - np.float32(share) * lesion * excess

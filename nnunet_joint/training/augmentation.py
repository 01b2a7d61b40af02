"""From a case's raw patch to a training sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from batchgeneratorsv2.transforms.base.basic_transform import BasicTransform
from batchgeneratorsv2.transforms.spatial.spatial import SpatialTransform
from batchgeneratorsv2.transforms.utils.compose import ComposeTransforms
from batchgeneratorsv2.transforms.utils.remove_label import RemoveLabelTansform

from nnunet_joint.dataset.description import Role
from nnunet_joint.imaging.intensity import OUTSIDE
from nnunet_joint.methods.settings import Settings
from nnunet_joint.synthesis.clinical import as_clinical, as_other_scanner
from nnunet_joint.synthesis.lesions import LesionLabels, fade_lesion, paste_lesion


def for_joint_training(stock: ComposeTransforms) -> ComposeTransforms:
    """nnU-Net's transforms without the one that merges the outside of the brain into label 0.

    Patches are also rotated more often than in nnU-Net, as a network soon learns a few lesions' outlines by heart.
    """
    for step in stock.transforms:
        if isinstance(step, SpatialTransform):
            step.p_rotation = 0.5
    return ComposeTransforms([step for step in stock.transforms if not isinstance(step, RemoveLabelTansform)])


@dataclass(eq=False)
class Sample:
    """One patch: z-scores of the channels that are `present`, and labels that show the classes that are `known`.

    `place` is its centre as a share of the scan's extent, and `derived` marks a pseudo-healthy scan.
    """

    role: Role
    images: np.ndarray
    labels: np.ndarray
    present: np.ndarray
    known: np.ndarray
    place: np.ndarray
    derived: bool


@dataclass(frozen=True)
class Augmentation:
    """nnU-Net's augmentation, then the clinical one; the choice of modalities to drop; and pasted lesions."""

    stock: BasicTransform
    spacing_mm: Sequence[float]
    settings: Settings
    meaning: LesionLabels

    def choose_modalities(self, present: np.ndarray, rng: np.random.Generator, *, derived: bool = False) -> np.ndarray:
        """Which of the channels that are present to keep. The shared one always stays."""
        # The paper's pseudo-healthy scans have no other.
        alone = rng.random() < self.settings.shared_only or (derived and self.settings.objective == "paper")
        kept = present & (rng.random(len(present)) >= (1 if alone else self.settings.modality_dropout))
        kept[0] = True
        return kept

    def as_nnunet(self, sample: Sample) -> None:
        result = self.stock(image=torch.from_numpy(sample.images), segmentation=torch.from_numpy(sample.labels[None]))
        sample.images, sample.labels = result["image"].numpy(), result["segmentation"][0].numpy()

    def as_other_protocol(self, sample: Sample, rng: np.random.Generator) -> None:
        images, labels = sample.images, sample.labels
        for channel, image in enumerate(images):
            if rng.random() >= self.settings.clinical_augmentation:
                continue
            if sample.role == "tissue" and len(images) == 1 and not sample.derived:
                images[channel], labels = as_clinical(image, labels, self.spacing_mm, self.meaning.ignore, rng)
                continue
            if sample.role == "lesion" and rng.random() < 0.4:
                image = fade_lesion(image, *self.meaning.split(labels), rng.uniform(0, 0.5))
            images[channel] = as_other_scanner(image, labels != OUTSIDE, self.spacing_mm, rng)
        sample.images, sample.labels = images, labels

    def paste_lesions(self, batch: Sequence[Sample], rng: np.random.Generator) -> None:
        """Give some of a batch's controls the lesions of its patients. A control keeps the modalities that both have.

        If only patients had lesions, the network would learn to tell patients from controls, and then treat their
        tissue differently, where no label stops it.
        """
        hosts, donors = ([sample for sample in batch if sample.role == role] for role in ("tissue", "lesion"))
        for host, donor in zip(hosts, donors, strict=False):
            # A host that may have unlabelled lesions of these classes cannot be scored on the pasted ones.
            if rng.random() < self.settings.pasted_lesions and host.known[donor.known].all():
                both = host.present & donor.present
                pasted = [
                    paste_lesion(own, host.labels, other, donor.labels, self.spacing_mm, self.meaning)
                    for own, other in zip(
                        host.images[both[host.present]], donor.images[both[donor.present]], strict=True
                    )
                ]
                host.images, host.labels, host.present = np.stack([image for image, _ in pasted]), pasted[0][1], both

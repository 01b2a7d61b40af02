"""From a case's raw patch to a training sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from batchgeneratorsv2.transforms.base.basic_transform import BasicTransform
from batchgeneratorsv2.transforms.spatial.spatial import SpatialTransform
from batchgeneratorsv2.transforms.utils.compose import ComposeTransforms
from batchgeneratorsv2.transforms.utils.remove_label import RemoveLabelTansform

from nnunet_joint.dataset.description import Task
from nnunet_joint.imaging.intensity import OUTSIDE
from nnunet_joint.synthesis.clinical import as_clinical, as_other_scanner
from nnunet_joint.synthesis.lesions import LesionLabels, fade_lesion, paste_lesion
from nnunet_joint.training.settings import Settings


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
    """One patch: z-scores of the channels that are `present`, and labels that show the classes that are `known`."""

    role: Task
    images: np.ndarray
    labels: np.ndarray
    present: np.ndarray
    known: np.ndarray


@dataclass(frozen=True)
class Augmentation:
    """nnU-Net's augmentation, then the clinical one; the choice of modalities to drop; and pasted lesions."""

    stock: BasicTransform
    spacing_mm: Sequence[float]
    settings: Settings
    meaning: LesionLabels

    def choose_modalities(self, present: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which of the channels that are present to keep. The shared one always stays."""
        alone = rng.random() < self.settings.shared_only
        kept = present & (rng.random(len(present)) >= (1 if alone else self.settings.modality_dropout))
        kept[0] = True
        return kept

    def __call__(self, sample: Sample, rng: np.random.Generator) -> None:
        result = self.stock(image=torch.from_numpy(sample.images), segmentation=torch.from_numpy(sample.labels[None]))
        images, labels = result["image"].numpy(), result["segmentation"][0].numpy()
        for channel, image in enumerate(images):
            if rng.random() >= self.settings.clinical_augmentation:
                continue
            if sample.role == "tissue" and len(images) == 1:
                images[channel], labels = as_clinical(image, labels, self.spacing_mm, self.meaning.ignore, rng)
                continue
            if sample.role == "lesion" and rng.random() < 0.4:
                image = fade_lesion(image, *self.meaning.split(labels), rng.uniform(0, 0.5))
            images[channel] = as_other_scanner(image, labels != OUTSIDE, self.spacing_mm, rng)
        sample.images, sample.labels = images, labels

    def paste_lesions(self, batch: Sequence[Sample], rng: np.random.Generator) -> None:
        """Give some of a batch's controls the lesions of its patients, on the shared modality.

        If only patients had lesions, the network would learn to tell patients from controls, and then treat their
        tissue differently, where no label stops it.
        """
        hosts = [sample for sample in batch if sample.role == "tissue" and len(sample.images) == 1]
        for host, donor in zip(hosts, (sample for sample in batch if sample.role == "lesion"), strict=False):
            # A host that may have unlabelled lesions of these classes cannot be scored on the pasted ones.
            if rng.random() < self.settings.pasted_lesions and host.known[donor.known].all():
                host.images[0], host.labels = paste_lesion(
                    host.images[0], host.labels, donor.images[0], donor.labels, self.spacing_mm, self.meaning
                )

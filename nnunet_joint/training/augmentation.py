"""From a case's raw patch to a training sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from batchgeneratorsv2.transforms.base.basic_transform import BasicTransform
from batchgeneratorsv2.transforms.utils.compose import ComposeTransforms
from batchgeneratorsv2.transforms.utils.remove_label import RemoveLabelTansform

from nnunet_joint.dataset.description import Task
from nnunet_joint.imaging.intensity import OUTSIDE
from nnunet_joint.synthesis.clinical import as_clinical, as_other_scanner
from nnunet_joint.training.settings import Settings


def keeping_brain_mask(stock: ComposeTransforms) -> ComposeTransforms:
    """nnU-Net's transforms without the one that merges the outside of the brain into label 0."""
    return ComposeTransforms([step for step in stock.transforms if not isinstance(step, RemoveLabelTansform)])


@dataclass(frozen=True)
class Augmentation:
    """nnU-Net's augmentation, then the clinical one, and the choice of modalities to drop."""

    stock: BasicTransform
    spacing_mm: Sequence[float]
    settings: Settings

    def choose_modalities(self, present: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Which of the channels that are present to keep. The shared one always stays."""
        alone = rng.random() < self.settings.shared_only
        kept = present & (rng.random(len(present)) >= (1 if alone else self.settings.modality_dropout))
        kept[0] = True
        return kept

    def __call__(
        self, images: np.ndarray, labels: np.ndarray, role: Task, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Augment z-scores of (channel, *space), which hold no absent channel, and their labels of (*space)."""
        sample = self.stock(image=torch.from_numpy(images), segmentation=torch.from_numpy(labels[None]))
        images, labels = sample["image"].numpy(), sample["segmentation"][0].numpy()
        for channel, image in enumerate(images):
            if rng.random() >= self.settings.clinical_augmentation:
                continue
            if role == "tissue" and len(images) == 1:
                images[channel], labels = as_clinical(image, labels, self.spacing_mm, rng)
            else:
                images[channel] = as_other_scanner(image, labels != OUTSIDE, self.spacing_mm, rng)
        return images, labels

"""Tissue labels for the training patients, made by the model itself."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

from nnunet_joint.adaptation.meta import MetaSettings
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.imaging.grid import Grid
from nnunet_joint.imaging.intensity import OUTSIDE, standardise
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.inference.adaptation import adapted
from nnunet_joint.inference.current_case import NAME
from nnunet_joint.networks.two_branches import FusedBranches
from nnunet_joint.synthesis.artefacts import blur
from nnunet_joint.synthesis.mixture import label_by_intensity

# A network is surer of its outlines than it should be on another scanner.
_PRIOR_BLUR_MM = 1.5


@dataclass(frozen=True)
class PseudoLabeller:
    predictor: nnUNetPredictor
    network: FusedBranches
    dataset: JointDataset
    settings: MetaSettings

    def __call__(self, name: str, data: Any, labels: np.ndarray) -> np.ndarray:
        """A preprocessed case's labels, with the tissue that label 0 hides. The branch adapts to the true lesion."""
        NAME.set(name)
        scan = standardise(data[:], labels)
        lesion = np.isin(labels, self.network.overlays)
        with adapted(self.network, torch.from_numpy(scan), torch.from_numpy(lesion), self.settings):
            logits = self.predictor.predict_sliding_window_return_logits(torch.from_numpy(scan))
        known = self.dataset.known_classes(name)
        hidden = np.array([label for label in self.network.beneath if not known[label]])
        probabilities = logits[hidden].cpu().float().softmax(0).numpy()
        chosen = probabilities.argmax(0)
        if self.settings.refine_pseudo_labels and (labels == 0).any():
            spacing = self.predictor.configuration_manager.spacing
            chosen = refined(probabilities, scan[self._telling_channels(scan)], labels, spacing)
        return np.where(labels == 0, hidden[chosen], labels).astype(labels.dtype)

    def _telling_channels(self, scan: np.ndarray) -> list[int]:
        """The shared modality, and the one that shows fluid best."""
        present = {name: channel for channel, name in enumerate(self.dataset.channels) if scan[channel].any()}
        return sorted({0, present.get("T2", present.get("FLAIR", 0))})


def refined(probabilities: np.ndarray, images: np.ndarray, labels: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Each unlabelled voxel's likeliest row of `probabilities`, once the patient's own intensities have had their say.

    A model that learns only from its own labels learns nothing new. The anatomy branch has never seen the patient's
    scanner or second modality; a mixture that is fitted to this one scan has.
    """
    # A 2D configuration names no spacing between its slices. A wide one keeps them apart.
    spacing_mm = [1e3, *spacing][-3:]
    signals = {}
    for channel, image in enumerate(images):
        # Preprocessing has lost the level of no signal. The darkest voxels of a brain are near it.
        darkest = np.quantile(image[labels != OUTSIDE], 0.001)
        signals[channel] = (image - np.float32(darkest - 0.2)).clip(min=0.01)
    scan = Scan(signals, labels == 0, Grid(labels.shape, np.diag([*spacing_mm, 1.0])))
    return label_by_intensity(scan, np.stack([blur(each, spacing_mm, _PRIOR_BLUR_MM) for each in probabilities]))

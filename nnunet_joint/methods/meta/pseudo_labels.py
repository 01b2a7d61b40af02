"""Tissue labels for the training patients, made by the model itself."""

from collections.abc import Sequence

import numpy as np
import torch

from nnunet_joint.imaging.grid import Grid
from nnunet_joint.imaging.intensity import OUTSIDE, standardise
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.methods.meta.adapting import adapted
from nnunet_joint.methods.meta.task import MetaSettings
from nnunet_joint.methods.method import Run
from nnunet_joint.support.current_case import NAME
from nnunet_joint.synthesis.artefacts import blur
from nnunet_joint.synthesis.mixture import label_by_intensity

# A network is surer of its outlines than it should be on another scanner.
_PRIOR_BLUR_MM = 1.5


def pseudo_label(run: Run, name: str, settings: MetaSettings) -> np.ndarray:
    """A preprocessed case's labels, with the tissue that label 0 hides. The branch adapts to the true lesion."""
    NAME.set(name)
    (data, labels), network = run.whole_case(name), run.model
    scan = standardise(data[:], labels)
    with adapted(network, torch.from_numpy(scan), torch.from_numpy(np.isin(labels, network.overlays)), settings):
        logits = run.whole_logits(torch.from_numpy(scan))
    known = run.dataset.known_classes(name)
    hidden = np.array([label for label in network.beneath if not known[label]])
    probabilities = logits[hidden].cpu().float().softmax(0).numpy()
    chosen = probabilities.argmax(0)
    if settings.refine_pseudo_labels and (labels == 0).any():
        # The shared modality, and the one that shows fluid best.
        present = {each: channel for channel, each in enumerate(run.dataset.channels) if scan[channel].any()}
        telling = sorted({0, present.get("T2", present.get("FLAIR", 0))})
        chosen = refined(probabilities, scan[telling], labels, run.configuration_manager.spacing)
    return np.where(labels == 0, hidden[chosen], labels).astype(labels.dtype)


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

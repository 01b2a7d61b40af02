"""Adaptation by physically inspired augmentation (Dorent et al. 2021, section 5.3.1)."""

from dataclasses import dataclass

import numpy as np
import torch

from nnunet_joint.adaptation.method import Adaptation, Schedule
from nnunet_joint.adaptation.step import Step, as_tensor
from nnunet_joint.imaging.intensity import network_input
from nnunet_joint.losses.jaccard import jaccard_distance
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.parsing import Weight
from nnunet_joint.synthesis.clinical import with_artefacts


@dataclass(frozen=True)
class AugmSettings(Schedule):
    weight: Weight = 0.3
    symmetric: bool = False


class Augm(Adaptation):
    """A control and its copy under artefacts T must get the same tissue (eq. 14): L^T(h(x), h(T(x))).

    Unless `symmetric`, only the copy learns: it is the worse image. Without controls, patients and their lesion
    classes take their place.
    """

    needs_targets = False
    settings: AugmSettings

    def terms(self, step: Step) -> Terms:
        truth = step.labelled.truth
        classes = truth.tissue if truth.tissue.any() else truth.lesion
        # At most half of the batch, so that the step stays under twice a plain one.
        chosen = (truth.known & classes).any(1).nonzero()[: max(1, len(step.labelled) // 2), 0]
        if not len(chosen):
            return {}
        batch, copies = step.labelled[chosen], []
        for data, present in zip(batch.data.cpu().numpy(), batch.present.cpu().numpy(), strict=True):
            brain = data[0] != 0
            degraded = [with_artefacts(image, brain, step.spacing_mm, step.rng) for image in data[present]]
            copies.append(network_input(np.stack(degraded), brain, present))
        copy = step.logits(as_tensor(np.stack(copies), batch.data), batch.present)
        with torch.set_grad_enabled(self.settings.symmetric):
            original = step.result.logits[chosen].float().softmax(1)
        return {"augm": jaccard_distance(copy.softmax(1), original, weights=classes / classes.sum(), pool_batch=True)}

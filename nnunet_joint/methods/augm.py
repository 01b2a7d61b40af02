"""Adaptation by physically inspired augmentation (Dorent et al. 2021, section 5.3.1)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from nnunet_joint.dataset.intensity import network_input
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.jaccard import jaccard_distance
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.methods.adaptation import Adaptation, Schedule
from nnunet_joint.methods.artefacts import add_artefacts
from nnunet_joint.methods.step import Step, Views, as_tensor
from nnunet_joint.support.parsing import Weight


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
    # Without the clinical augmentation, this term alone shows the network any artefact.
    published: ClassVar[Mapping[str, Any]] = {**Adaptation.published, "weight": 1.5}

    @staticmethod
    def views(
        settings: Any, labelled: Batch, targets: Batch, spacing_mm: Sequence[float], rng: np.random.Generator
    ) -> Views:
        # At most half of the batch, so that the step stays under twice a plain one.
        chosen = (labelled.truth.known & _classes(labelled)).any(1).nonzero()[: max(1, len(labelled) // 2), 0]
        batch = labelled[chosen]
        copies = []
        for data, present in zip(batch.data.cpu().numpy(), batch.present.cpu().numpy(), strict=True):
            mask = data.any(0)
            degraded = [add_artefacts(image, mask, spacing_mm, rng) for image in data[present]]
            copies.append(network_input(np.stack(degraded), mask, present))
        return {"chosen": chosen, "copies": as_tensor(np.stack(copies), batch.data)} if copies else {}

    def terms(self, step: Step) -> Terms:
        if not (views := self.views_in(step)):
            return {}
        copy = step.logits(views["copies"], step.labelled.present[views["chosen"]])
        classes = _classes(step.labelled)
        with torch.set_grad_enabled(self.settings.symmetric):
            original = step.result.logits[views["chosen"]].float().softmax(1)
        return {"augm": jaccard_distance(copy.softmax(1), original, weights=classes / classes.sum(), pool_batch=True)}


METHOD = Augm


def _classes(batch: Batch) -> torch.Tensor:
    return torch.where(batch.truth.tissue.any(), batch.truth.tissue, batch.truth.lesion)

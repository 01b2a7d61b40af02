"""The papers' baseline: a network for tissue and a network for lesions, which learn nothing from each other."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.objectives import OBJECTIVES, Terms
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.networks.two_branches import Weights
from nnunet_joint.training import preflight
from nnunet_joint.training.distributed import pooled
from nnunet_joint.training.risk import deeply_supervised
from nnunet_joint.training.sampling import to_batch
from nnunet_joint.training.settings import Settings
from nnunet_joint.training.trainers.base import JointTrainer


class nnUNetTrainerJointPipeline(JointTrainer):
    """Each branch learns its own task, from the batches and the augmentation that jSTABL gets."""

    def check(self, settings: Settings, where: str) -> None:
        preflight.check_two_tasks(self.dataset, settings, type(self).__name__, where)

    def prepare_model(self) -> None:
        self.model.overlays = self.dataset.labels_of("lesion")

    def set_deep_supervision_enabled(self, enabled: bool) -> None:
        """The branches always give every resolution, and the whole network only the finest."""

    def _do_i_compile(self) -> bool:
        """Training calls the branches one by one, on batches of varying size."""
        return False

    def risk(self, batch: Batch) -> tuple[Terms, Pass]:
        """Of the whole network, as validation scores it."""
        with self.autocast():
            logits = self.model(batch.data, batch.present)
        return OBJECTIVES[self.settings.objective].supervised(logits, batch.truth, pooled), Pass(logits, [])

    def take_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        terms = self.training_terms(to_batch(batch, self.dataset, self.device), batch)
        return {"loss": self.descend(terms), "terms": {name: value.item() for name, value in terms.items()}}

    def training_terms(self, batch: Batch, loaded: dict[str, Any]) -> Terms:
        controls = batch[controls_of(batch)]
        return self.tissue_terms(controls.data, controls.truth) | self.lesion_terms(batch)

    def tissue_terms(self, data: Tensor, truth: PartialLabels, weights: Weights | None = None) -> Terms:
        with self.autocast():
            logits = self.model.tissue(data, weights).logits
        return self._named("tissue", logits, truth.of_tissue())

    def lesion_terms(self, batch: Batch) -> Terms:
        """On the patients and half of the controls, which show the branch what is no lesion."""
        controls = batch.truth.shows_tissue
        chosen = batch[~controls | (controls.cumsum(0) % 2 == 1)]
        with self.autocast():
            logits = self.model.lesions(chosen.data, chosen.present).logits
        return self._named("lesion", logits, chosen.truth.of_lesions())

    def _named(self, task: str, logits: Sequence[Tensor], truth: PartialLabels) -> Terms:
        terms = deeply_supervised(logits, truth, OBJECTIVES[self.settings.objective])
        return {f"{task}_branch": torch.stack(list(terms.values())).sum()}


def controls_of(batch: Batch) -> Tensor:
    """Boolean (batch,): the samples with tissue labels. Without any, the first stands in: its outside is known."""
    shown = batch.truth.shows_tissue
    return shown if shown.any() else torch.arange(len(shown), device=shown.device) == 0

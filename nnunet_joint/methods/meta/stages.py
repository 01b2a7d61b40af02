"""Meta's three stages of training, and its adaptation at prediction."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import InputError
from nnunet_joint.losses.batch import Batch, indices
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.methods.meta.adapting import adapted, predict_adapted
from nnunet_joint.methods.meta.network import FusedBranches
from nnunet_joint.methods.meta.task import FILLS, MetaSettings, Task, after_one_step, as_support
from nnunet_joint.methods.method import CommonSettings, Loaded, Run
from nnunet_joint.methods.pipeline import Pipeline
from nnunet_joint.methods.pseudo_labels import PseudoLabels
from nnunet_joint.networks.joint import first_present
from nnunet_joint.networks.two_branches import BranchPass, Weights
from nnunet_joint.support.distributed import pooled

# The scaler raises its scale until the outer gradient overflows. The inner one must stay finite all the while.
_MOST_INNER_SCALE = 2.0**10
_ADAPTATION_STEPS = len(FILLS)
"""Where adaptation is not switched off."""


def _meta_settings(settings: Any) -> MetaSettings:
    return settings.meta


class Meta(Pipeline):
    """1: each branch on its task. 2: the anatomy branch learns to adapt. 3: both are fused, on pseudo-labels."""

    published: ClassVar[Mapping[str, Any]] = {
        **Pipeline.published,
        "pasted_lesions": 1,
        "meta": {"refine_pseudo_labels": False, "adaptation_steps": _ADAPTATION_STEPS},
    }
    network_class = FusedBranches
    needs_unpasted = True
    memory_factor = 5.4

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self.settings = _meta_settings(run.settings)
        self.pseudo_labels = PseudoLabels(
            run, [self.settings.joint_start], self._adapted_logits, refine=self.settings.refine_pseudo_labels
        )

    @classmethod
    def check(cls, dataset: JointDataset, settings: CommonSettings, trainer: str, where: str) -> None:
        super().check(dataset, settings, trainer, where)
        own = _meta_settings(settings)
        if not 0 < own.co_training_start <= own.joint_start:
            raise InputError(
                f"The setting meta has co_training_start {own.co_training_start} and joint_start "
                f"{own.joint_start}. Give shares above 0, in the order of the stages."
            )

    @staticmethod
    def predict(network: Any, scan: Tensor, settings: CommonSettings, window: Callable[[], Tensor]) -> Tensor:
        return predict_adapted(network, scan, _meta_settings(settings), window)

    @staticmethod
    def at_prediction(settings: CommonSettings) -> str:
        own = _meta_settings(settings)
        plain = MetaSettings()
        names = ("ring", "anchor", "adaptation_optimiser")
        others = [f"{name} {getattr(own, name)}" for name in names if getattr(own, name) != getattr(plain, name)]
        return ", ".join([f"{own.adaptation_steps} steps at {own.adaptation_rate}", *others])

    def rate_at(self, progress: float) -> float:
        """Decays until stage 3, where the lesion branch has to be finished, and then again from half the rate."""
        restart = self.settings.joint_start
        if progress < restart:
            return super().rate_at(progress / restart)
        return super().rate_at((progress - restart) / (1 - restart)) / 2

    def demanding_steps(self) -> list[int]:
        """The first of stage 2, and the last two, of which one takes an inner step."""
        steps = self.run.steps
        return [min(math.ceil(self.settings.co_training_start * steps), steps - 1), max(steps - 2, 0), steps - 1]

    def start(self) -> None:
        super().start()
        if not self.run.model.support:
            self._draw_support()

    def before_step(self) -> None:
        run = self.run
        for finished in range(self._stage(-1), self._stage()):
            run.save_checkpoint(str(Path(run.output_folder) / f"checkpoint_stage{finished}.pth"))
            run.print_to_log_file(f"Stage {finished + 1} starts at step {run.steps_done}.")
        super().before_step()

    def training_terms(self, batch: Batch, loaded: Loaded) -> tuple[Terms, None]:
        unpasted = self.run.on_device(loaded["unpasted"])
        if self._stage() == 3:
            return self._joint_terms(batch, unpasted), None
        shown = indices(batch.truth.shows_tissue)
        unpasted = unpasted.only(shown or [0])
        if self._stage() == 1:
            return self.tissue_terms(unpasted.data, unpasted.truth) | self.lesion_terms(batch, shown), None
        return self._meta_terms(batch.only(shown or [0]), unpasted) | self.lesion_terms(batch, shown), None

    def _stage(self, offset: int = 0) -> int:
        return self.settings.stage_at((self.run.steps_done + offset) / self.run.steps)

    def _meta_terms(self, controls: Batch, unpasted: Batch) -> Terms:
        """Algorithm 2: once adapted, the branch must find the true tissue around a pasted lesion, and under it."""
        inner = self._adapted_to_one(controls, controls.truth.lesions() & ~unpasted.truth.lesions())
        if inner is None:
            return self.tissue_terms(unpasted.data, unpasted.truth)
        host, task, weights = inner
        clean = [index for index in range(len(controls)) if index != host] or [host]
        data = torch.cat([task.image, task.filled, unpasted.only(clean).data])
        return {"outer": self.tissue_terms(data, unpasted.only([host, host, *clean]).truth, weights)["tissue_branch"]}

    def _joint_terms(self, batch: Batch, unpasted: Batch) -> Terms:
        """The fused network on all samples, and eq. 9 as in stage 2. The lesion branch gets no gradient.

        Every other step follows the inner step of stage 2. The rest train the saved weights as they are, which find
        the lesion and label the scans that have none.
        """
        run = self.run
        model = run.model
        with torch.no_grad(), run.autocast():
            lesions = model.lesions(batch.data, batch.present)
        data = first_present(batch.data)
        samples = list(range(len(batch)))
        weights = None
        if run.steps_done % 2 and (inner := self._adapted_to_one(batch, batch.truth.lesions())):
            host, task, weights = inner
            data = torch.cat([data, task.filled])
            samples = [*samples, host]
        with run.autocast():
            tissue = model.tissue(data, weights)
            logits = model.join(BranchPass([tissue.logits[0][: len(batch)]], tissue.features[: len(batch)]), lesions)
        outer = self._branch_terms("tissue", tissue.logits, unpasted.only(samples).truth.of_tissue())
        return self.objective.supervised(logits, batch.truth, pooled) | {"outer": outer["tissue_branch"]}

    def _adapted_to_one(self, batch: Batch, lesions: Tensor) -> tuple[int, Task, Weights] | None:
        """Choose a sample with a lesion, if there is one, and take the inner step on it."""
        if not (samples := indices(lesions.flatten(1).any(1))):
            return None
        sample = int(np.random.choice(samples))
        model = self.run.model
        fill, support = np.random.randint(2**16, size=2).tolist()
        task = Task.of(model, first_present(batch.data[sample, None]), lesions[sample, None, None], fill, support)
        scale = min(self.run.loss_scale, _MOST_INNER_SCALE)
        return sample, task, after_one_step(model, task, self.settings, self.run.autocast, scale)

    def _draw_support(self) -> None:
        """From training controls, and from those of a source without lesions if there is one."""
        dataset = self.run.dataset
        shown = {
            case: {dataset.joint.classes[name] for name in dataset.source_of(case).annotates}
            for case in self.run.training_cases()
        }
        controls = [case for case, tasks in shown.items() if "tissue" in tasks]
        healthy = [case for case in controls if "lesion" not in shown[case] and not dataset.is_derived(case)]
        healthy = [case for case in healthy if not dataset.is_painted(case)] or healthy
        if controls:  # The loaders refuse a split without any, and say why.
            patches, cases = self.run.draw_patches(healthy or controls, self.settings.support_patches)
            self.run.model.support = as_support(patches)
            self.run.print_to_log_file(f"The model will hold patches of {', '.join(sorted(set(cases)))}.")

    def _adapted_logits(self, scan: Tensor, lesion: Tensor) -> Tensor:
        """Pseudo-labels are made once, so they are adapted even where predictions are not."""
        settings = replace(self.settings, adaptation_steps=self.settings.adaptation_steps or _ADAPTATION_STEPS)
        with adapted(self.run.model, scan, lesion, settings):
            return self.run.whole_logits(scan)

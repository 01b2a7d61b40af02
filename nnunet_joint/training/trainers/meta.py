"""Meta co-training of two branches, in three stages (Himmetoglu et al. 2025)."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from nnunetv2.training.lr_scheduler.polylr import PolyLRScheduler
from torch import Tensor

from nnunet_joint.adaptation.meta import MetaSettings, Task, after_one_step, as_support
from nnunet_joint.errors import InputError
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.objectives import OBJECTIVES, Terms
from nnunet_joint.networks.two_branches import Weights
from nnunet_joint.training.distributed import pooled, processes
from nnunet_joint.training.pseudo_labels import PseudoLabeller
from nnunet_joint.training.sampling import JointLoader, LabelStore, to_batch
from nnunet_joint.training.settings import Settings
from nnunet_joint.training.trainers.pipeline import controls_of, nnUNetTrainerJointPipeline


class nnUNetTrainerJointMeta(nnUNetTrainerJointPipeline):
    """1: each branch on its task. 2: the anatomy branch learns to adapt. 3: both are fused, on pseudo-labels."""

    needs_unpasted = True

    @property
    def stage(self) -> int:
        return self.settings.meta.stage_at(self.progress)

    @property
    def pseudo_labels(self) -> LabelStore:
        return LabelStore(Path(self.output_folder) / "pseudo_labels")

    def check(self, settings: Settings, where: str) -> None:
        super().check(settings, where)
        if not 0 < settings.meta.co_training_start <= settings.meta.joint_start:
            raise InputError(
                f"The setting meta has co_training_start {settings.meta.co_training_start} and joint_start "
                f"{settings.meta.joint_start}. Give shares above 0, in the order of the stages."
            )

    def configure_optimizers(self) -> tuple[torch.optim.Optimizer, PolyLRScheduler]:
        optimiser, _ = super().configure_optimizers()
        return optimiser, _StagedRate(optimiser, self.initial_lr, self.num_epochs, self.settings.meta)

    def on_train_start(self) -> None:
        if not self.was_initialized:
            self.initialize()
        # A run that was killed may have left labels that are not this checkpoint's.
        if self._previous_stage() < 3:
            self._remove_pseudo_labels()
        if not self.model.support:
            self._draw_support()
        self._labelled = False
        super().on_train_start()

    def on_train_end(self) -> None:
        super().on_train_end()
        self._remove_pseudo_labels()

    def take_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        for finished in range(self._previous_stage(), self.stage):
            self.save_checkpoint(str(Path(self.output_folder) / f"checkpoint_stage{finished}.pth"))
            self.print_to_log_file(f"Stage {finished + 1} starts at step {self.steps_done}.")
        if self.stage == 3 and not self._labelled:
            self._label_patients()
        return super().take_step(batch)

    def training_terms(self, batch: Batch, loaded: dict[str, Any]) -> Terms:
        if self.stage == 3:
            return self._joint_terms(batch)
        shows_tissue = controls_of(batch)
        unpasted = to_batch(loaded["unpasted"], self.dataset, self.device)[shows_tissue]
        if self.stage == 1:
            return self.tissue_terms(unpasted.data, unpasted.truth) | self.lesion_terms(batch)
        return self._meta_terms(batch[shows_tissue], unpasted) | self.lesion_terms(batch)

    def _meta_terms(self, controls: Batch, unpasted: Batch) -> Terms:
        """Algorithm 2: once adapted, the branch must find the true tissue around a pasted lesion, and under it."""
        pasted = controls.truth.lesions() & ~unpasted.truth.lesions()
        if not pasted.any():
            return self.tissue_terms(unpasted.data, unpasted.truth)
        host, task, weights = self._adapted_to_one(controls, pasted)
        clean = [index for index in range(len(controls)) if index != host] or [host]
        truth = unpasted.truth[torch.tensor([host, host, *clean])]
        terms = self.tissue_terms(torch.cat([task.image, task.filled, unpasted.data[clean]]), truth, weights)
        return {"outer": terms["tissue_branch"]}

    def _joint_terms(self, batch: Batch) -> Terms:
        """The fused network on all samples. The lesion branch gets no gradient.

        Every other step follows the inner step of stage 2. The rest train the saved weights as they are, which find
        the lesion and label the scans that have none.
        """
        with torch.no_grad(), self.autocast():
            lesions = self.model.lesions(batch.data, batch.present)
        found = batch.truth.lesions()
        weights = self._adapted_to_one(batch, found)[2] if self.steps_done % 2 and found.any() else None
        with self.autocast():
            logits = self.model.joined(self.model.tissue(batch.data, weights), lesions)
        return OBJECTIVES[self.settings.objective].supervised(logits, batch.truth, pooled)

    def _adapted_to_one(self, batch: Batch, lesions: Tensor) -> tuple[int, Task, Weights]:
        """Choose a sample with a lesion, and take the inner step on it."""
        sample = int(np.random.choice(lesions.flatten(1).any(1).nonzero()[:, 0].tolist()))
        fill, support = np.random.randint(2**16, size=2).tolist()
        task = Task.of(self.model, batch.data[[sample], :1], lesions[[sample], None], fill, support)
        scale = self.grad_scaler.get_scale() if self.grad_scaler else 1.0
        return sample, task, after_one_step(self.model, task, self.settings.meta, self.autocast, scale)

    def _previous_stage(self) -> int:
        """That of the step before this one."""
        return self.settings.meta.stage_at((self.steps_done - 1) / (self.num_epochs * self.num_iterations_per_epoch))

    def _draw_support(self) -> None:
        """From training controls, and from those of a source without lesions if there is one."""
        self._seed_epoch()
        tissues, lesions = (set(self.dataset.labels_of(task)) for task in ("tissue", "lesion"))
        shown = {
            case: {self.dataset.labels[name] for name in self.dataset.source_of(case).annotates}
            for case in self.do_split()[0]
        }
        controls = [case for case, labels in shown.items() if labels & tissues]
        healthy = [case for case in controls if not shown[case] & lesions and not self.dataset.is_derived(case)]
        if not controls:
            return  # The loaders refuse such a split, and say why.
        cases = self.dataset_class(self.preprocessed_dataset_folder, healthy or controls)
        size, count = self.configuration_manager.patch_size, self.settings.meta.support_patches
        drawn = JointLoader(cases, self.dataset, count, size, size, self.label_manager, None).generate_train_batch()
        self.model.support = as_support(to_batch(drawn, self.dataset, torch.device("cpu")))
        self.print_to_log_file(f"The model will hold patches of {', '.join(sorted(set(drawn['keys'])))}.")

    def _label_patients(self) -> None:
        predictor = nnUNetPredictor(device=self.device, perform_everything_on_device=False, allow_tqdm=False)
        predictor.manual_initialization(
            *(self.model, self.plans_manager, self.configuration_manager, None, self.dataset_json),
            *(type(self).__name__, self.inference_allowed_mirroring_axes),
        )
        label = PseudoLabeller(predictor, self.model, self.dataset, self.settings.meta)
        cases, _ = self.get_tr_and_val_datasets()
        patients = self.dataset.lacking_tissue(cases.identifiers)
        for name in patients[self.local_rank :: processes()]:
            if name not in self.pseudo_labels and not self.stop_requested:
                data, labels, *_ = cases.load_case(name)
                self.pseudo_labels.write(name, label(name, data, labels[0]))
                self.print_to_log_file(f"Pseudo-labelled {name}.")
        self.stop_if_requested()  # It also waits for the other processes.
        self.network.train()
        self._labelled = True

    def _remove_pseudo_labels(self) -> None:
        """They are patients' data, which must not travel with the model."""
        if self.local_rank == 0:
            shutil.rmtree(self.pseudo_labels.folder, ignore_errors=True)


class _StagedRate(PolyLRScheduler):
    """Decays until stage 3, where the lesion branch has to be finished, and then again from half the rate."""

    def __init__(self, optimiser: torch.optim.Optimizer, rate: float, epochs: int, settings: MetaSettings) -> None:
        self.restart = settings.joint_start
        super().__init__(optimiser, rate, epochs)

    def step(self, current_step: float | None = None) -> None:
        progress = (current_step or 0) / self.max_steps
        if progress < self.restart:
            share = (1 - progress / self.restart) ** self.exponent
        else:
            share = ((1 - progress) / (1 - self.restart)) ** self.exponent / 2
        for group in self.optimizer.param_groups:
            group["lr"] = share * self.initial_lr

"""What every joint trainer changes in nnU-Net's: settings, batches, steps, scores and checkpoints."""

import os
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from batchgenerators.dataloading.nondet_multi_threaded_augmenter import NonDetMultiThreadedAugmenter
from batchgenerators.dataloading.single_threaded_augmenter import SingleThreadedAugmenter
from nnunetv2.paths import nnUNet_preprocessed
from nnunetv2.training.data_augmentation.compute_initial_patch_size import get_patch_size
from nnunetv2.training.lr_scheduler.polylr import PolyLRScheduler
from nnunetv2.utilities.default_n_proc_DA import get_allowed_n_proc_DA
from nnunetv2.utilities.plans_handling.plans_handler import ConfigurationManager, PlansManager
from torch.nn.parallel import DistributedDataParallel

from nnunet_joint import hardware
from nnunet_joint.dataset.description import parse_dataset
from nnunet_joint.dataset.splits import complete_split
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.pseudo_dice import hard_counts
from nnunet_joint.imaging.grid import LEFT_RIGHT_AXIS
from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.networks.planned import BY_TRAINER
from nnunet_joint.plugin import PREPROCESSOR
from nnunet_joint.synthesis.lesions import LesionLabels
from nnunet_joint.training import distributed, preflight
from nnunet_joint.training.augmentation import Augmentation, for_joint_training
from nnunet_joint.training.optimisers import DEFAULT_LR, build_optimiser
from nnunet_joint.training.sampling import JointLoader, LabelStore, standardised, to_batch
from nnunet_joint.training.settings import Settings, plans_block, read_settings
from nnunet_joint.training.trainers.interruptible import InterruptibleTrainer

# Scans are reoriented, so heads differ by no more than a tilt.
_ROTATION = (-np.radians(20), np.radians(20))


class JointTrainer(InterruptibleTrainer):
    """nnU-Net's trainer on a joint dataset. A subclass supplies `risk` and `take_step`."""

    dataset_class: Any
    grad_scaler: Any
    network: Any
    batch_size: int
    is_ddp: bool
    needs_unpasted = False

    def __init__(
        self,
        plans: dict[str, Any],
        configuration: str,
        fold: int | str,
        dataset_json: dict[str, Any],
        device: torch.device = torch.device("cuda"),  # noqa: B008 (nnU-Net's signature)
    ) -> None:
        folder = Path(nnUNet_preprocessed) / plans["dataset_name"]
        plans_file = folder / f"{plans['plans_name']}.json"
        self.dataset = parse_dataset(dataset_json, str(folder / "dataset.json"))
        settings = read_settings(plans, str(plans_file))
        self.check(settings, str(folder / "dataset.json"))
        preflight.check_plans(PlansManager(plans), configuration, plans_file)
        if isinstance(fold, int):
            preflight.check_fold(self.dataset, fold, folder / "splits_final.json")
        # Prediction never builds a trainer: it learns of our preprocessor from the plans that are saved with the model.
        plans["configurations"][configuration] |= {"preprocessor_name": PREPROCESSOR, "next_stage": None}
        plans.setdefault("continue_training", False)
        if device.type == "cpu":
            hardware.tune_for_cpu()
        device = distributed.join_processes(device)
        super().__init__(plans, configuration, fold, dataset_json, device)
        if self.is_ddp:
            self.device = device
            self.grad_scaler = self.grad_scaler if device.type == "cuda" else None
        self._adopt(settings)

    @classmethod
    def build_network_architecture(
        cls,
        plans_manager: PlansManager,
        configuration_manager: ConfigurationManager,
        num_input_channels: int,
        num_output_channels: int,
        enable_deep_supervision: bool = True,
    ) -> torch.nn.Module:
        plans_block(plans_manager.plans, "The model's plans.json")
        build = next(BY_TRAINER[each.__name__] for each in cls.__mro__ if each.__name__ in BY_TRAINER)
        return build(configuration_manager, num_input_channels, num_output_channels, enable_deep_supervision)

    def check(self, settings: Settings, where: str) -> None:
        """Refuse settings, or the dataset that is called `where`, if this trainer cannot work with them."""

    def risk(self, batch: Batch) -> tuple[Terms, Pass]:
        """The terms of the loss, and the pass that gave them."""
        raise NotImplementedError

    def target_cases(self, training: Sequence[str], where: str) -> list[str]:
        """The training cases to adapt to. Patches of them follow the labelled ones in each batch."""
        return []

    @property
    def pseudo_labels(self) -> LabelStore | None:
        """Where the trainer puts labels that are to replace some cases' own."""
        return None

    @property
    def steps_done(self) -> int:
        return self.current_epoch * self.num_iterations_per_epoch + len(self.finished_steps)

    @property
    def progress(self) -> float:
        """The share of the schedule that is done."""
        return self.steps_done / (self.num_epochs * self.num_iterations_per_epoch)

    @property
    def own_network(self) -> Any:
        """The network without DDP's wrapper, which only gives all processes the same start: see `average_gradients`."""
        return self.network.module if self.is_ddp else self.network

    @property
    def model(self) -> Any:
        """The network without the wrapper of torch.compile either."""
        return getattr(self.own_network, "_orig_mod", self.own_network)

    def autocast(self) -> AbstractContextManager[Any]:
        return hardware.autocast(self.settings.precision, self.device)

    def _adopt(self, settings: Settings) -> None:
        self.settings = settings
        self.plans_manager.plans["joint"] = settings.to_block()
        self.num_epochs = settings.num_epochs
        self.num_iterations_per_epoch = settings.num_iterations_per_epoch
        self.num_val_iterations_per_epoch = settings.num_val_iterations_per_epoch or max(
            1, settings.num_iterations_per_epoch // 10
        )
        self.initial_lr = DEFAULT_LR[settings.optimiser] if settings.initial_lr is None else settings.initial_lr
        self.save_every = min(50, max(1, settings.num_epochs // 20))

    def initialize(self) -> None:
        if self.settings.seed is not None:
            torch.manual_seed(self.settings.seed)
        # nnU-Net's own wrapping works only on the GPUs of one node.
        is_ddp, self.is_ddp = self.is_ddp, False
        super().initialize()
        self.is_ddp = is_ddp
        if is_ddp:
            self.network = DistributedDataParallel(self.network, [self.device] if self.device.type == "cuda" else None)
            # Lesions are pasted within a process's batch, so each needs a control and a patient.
            self.batch_size = max(2, -(-self.batch_size // distributed.processes()))
            self.print_to_log_file(f"{distributed.processes()} processes take {self.batch_size} patches each.")
        self.prepare_model()

    def prepare_model(self) -> None:
        """Tell the new network what it must know of the dataset and the settings."""

    def _build_loss(self) -> None:
        """`risk` takes the place of nnU-Net's loss module."""

    def configure_optimizers(self) -> tuple[torch.optim.Optimizer, PolyLRScheduler]:
        optimiser = build_optimiser(self.settings.optimiser, self.network, self.initial_lr)
        return optimiser, PolyLRScheduler(optimiser, self.initial_lr, self.num_epochs)

    def plot_network_architecture(self) -> None:
        """nnU-Net's tracer cannot follow the choice of stems."""

    def configure_rotation_dummyDA_mirroring_and_inital_patch_size(
        self,
    ) -> tuple[tuple[float, float], bool, np.ndarray, tuple[int, ...]]:
        """Mirror left and right only, as a brain is never upside down, and not at all if a class has a side."""
        _, in_plane_only, _, _ = super().configure_rotation_dummyDA_mirroring_and_inital_patch_size()
        patch_size = self.configuration_manager.patch_size
        initial_patch_size = get_patch_size(patch_size, _ROTATION, _ROTATION, _ROTATION, (0.85, 1.25))
        if in_plane_only:
            initial_patch_size[0] = patch_size[0]
        axis = self.plans_manager.transpose_forward.index(LEFT_RIGHT_AXIS) - (3 - len(patch_size))
        self.inference_allowed_mirroring_axes = (axis,) if axis >= 0 and not self.dataset.one_sided else None
        return _ROTATION, in_plane_only, initial_patch_size, self.inference_allowed_mirroring_axes or ()

    def do_split(self) -> tuple[list[str], list[str]]:
        return complete_split(self.dataset, *super().do_split())

    def get_dataloaders(self) -> tuple[Any, Any]:
        self._seed_epoch()
        patch_size = self.configuration_manager.patch_size
        rotation, in_plane_only, initial_patch_size, mirror_axes = (
            self.configure_rotation_dummyDA_mirroring_and_inital_patch_size()
        )
        stock = self.get_training_transforms(patch_size, rotation, None, mirror_axes, in_plane_only)
        # The first value past the classes is nnU-Net's ignore label, where a dataset has one.
        meaning = LesionLabels(self.dataset.labels_of("lesion"), ignore=self.label_manager.num_segmentation_heads)
        spacing_mm = self.configuration_manager.spacing
        augmentation = Augmentation(for_joint_training(stock), spacing_mm, self.settings, meaning)
        training, validation = self.get_tr_and_val_datasets()
        preflight.check_cases(self.dataset, training.identifiers, self.preprocessed_dataset_folder)
        where = f"{Path(self.preprocessed_dataset_folder_base) / 'dataset.json'}, fold {self.fold}"
        targets = self.target_cases(training.identifiers, where)
        if targets:
            self.print_to_log_file(f"Adapting to {len(targets)} scans, such as {targets[0]}.")
        elif unused := self.dataset.with_role("unlabelled", training.identifiers):
            self.print_to_log_file(
                f"{len(unused)} unlabelled scans stay unused: no method of this run adapts to scans."
            )
        # On a CPU, workers would take the cores that the network needs.
        wanted = self.device.type != "cpu" or "nnUNet_n_proc_DA" in os.environ
        workers = get_allowed_n_proc_DA() if wanted else 0
        return (
            self._batches(training, initial_patch_size.tolist(), augmentation, targets, workers),
            self._batches(validation, patch_size, None, [], (workers + 1) // 2),
        )

    def _batches(
        self,
        cases: Any,
        crop_size: Sequence[int],
        augmentation: Augmentation | None,
        targets: Sequence[str],
        workers: int,
    ) -> Any:
        patch_size = self.configuration_manager.patch_size
        loader = JointLoader(
            *(cases, self.dataset, self.batch_size, crop_size, patch_size, self.label_manager, augmentation, targets),
            pseudo_labels=self.pseudo_labels if augmentation else None,
            with_unpasted=self.needs_unpasted and bool(augmentation),
        )
        if workers == 0:
            return SingleThreadedAugmenter(loader, None)
        seeds = np.random.randint(2**31, size=workers).tolist()
        batches = NonDetMultiThreadedAugmenter(
            loader, None, workers, max(6, workers // 2), seeds, pin_memory=self.device.type == "cuda", wait_time=0.002
        )
        next(batches)  # Start the workers now, as nnU-Net does, before the network has threads of its own.
        return batches

    def on_train_epoch_start(self) -> None:
        self._seed_epoch()
        super().on_train_epoch_start()

    def _seed_epoch(self) -> None:
        """Anew in each epoch, so that a resumed run draws the patches that it would have drawn."""
        if self.settings.seed is not None:
            np.random.seed([self.settings.seed, self.current_epoch, self.local_rank])
            torch.manual_seed(np.random.randint(2**31))

    def descend(self, terms: Terms) -> float:
        """Take one step of the optimiser down the sum of the terms, and return that sum."""
        # A short run has too few epochs for a rate that changes once in each.
        self.lr_scheduler.step(self.progress * self.num_epochs)
        self.optimizer.zero_grad(set_to_none=True)
        loss = torch.stack(list(terms.values())).sum()
        if distributed.in_any_process(not loss.isfinite(), self.device):
            names = [name for name, value in terms.items() if not value.isfinite()]
            raise self._diverged(f"the loss term {', '.join(names) or 'of another process'}")
        scaler = self.grad_scaler or torch.GradScaler(enabled=False)
        scaler.scale(loss).backward()
        distributed.average_gradients(list(self.network.parameters()))
        scaler.unscale_(self.optimizer)
        norm = torch.nn.utils.clip_grad_norm_(self.network.parameters(), 12)
        # A scaler overflows now and then by design, and skips that step.
        if not scaler.is_enabled() and not norm.isfinite():
            raise self._diverged(f"the gradient of {', '.join(terms)}")
        scaler.step(self.optimizer)
        scaler.update()
        return loss.item()

    def _diverged(self, what: str) -> InputError:
        return InputError(
            f"{self.output_folder}: {what} is not finite in step {self.steps_done + 1}. No weight took that step. "
            'Go on with --c and a lower initial_lr, or with "precision": "fp32".'
        )

    def on_train_epoch_end(self, train_outputs: list[dict[str, Any]]) -> None:
        super().on_train_epoch_end([{"loss": step["loss"]} for step in train_outputs])
        steps = [step["terms"] for step in train_outputs]
        names = dict.fromkeys(name for terms in steps for name in terms)
        means = (f"{name} {np.mean([terms[name] for terms in steps if name in terms]):.4f}" for name in names)
        self.print_to_log_file("Loss terms:", ", ".join(means))

    def validation_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        self.stop_if_requested()
        parsed = to_batch(batch, self.dataset, self.device)
        terms, result = self.risk(parsed)
        hits, false_alarms, misses = (count[1:].cpu().numpy() for count in hard_counts(result.logits, parsed.truth))
        loss = sum(value.item() for value in terms.values())
        return {"loss": loss, "tp_hard": hits, "fp_hard": false_alarms, "fn_hard": misses}

    def perform_actual_validation(self, save_probabilities: bool = False) -> None:
        stock = self.dataset_class
        self.dataset_class = standardised(stock)
        try:
            super().perform_actual_validation(save_probabilities)
        finally:
            self.dataset_class = stock

    def load_checkpoint(self, filename_or_checkpoint: str) -> None:
        """`--c` and `--val` go on with the settings of the checkpoint, under those of the environment."""
        if not self.was_initialized:
            self._adopt(preflight.resumed_settings(Path(filename_or_checkpoint)))
        super().load_checkpoint(filename_or_checkpoint)
        self.my_init_kwargs["plans"]["joint"] = self.settings.to_block()

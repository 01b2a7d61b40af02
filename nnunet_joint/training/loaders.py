"""The loaders of a run, from nnU-Net's plans and transforms."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from batchgenerators.dataloading.single_threaded_augmenter import SingleThreadedAugmenter
from nnunetv2.utilities.default_n_proc_DA import get_allowed_n_proc_DA

from nnunet_joint.support import hardware
from nnunet_joint.training import preflight
from nnunet_joint.training.augmentation import Augmentation
from nnunet_joint.training.sampling import JointLoader


class Loaders:
    def __init__(self, trainer: Any) -> None:
        self.trainer, dataset, configuration = trainer, trainer.dataset, trainer.configuration_manager
        rotation, in_plane_only, crop_size, mirror_axes = (
            trainer.configure_rotation_dummyDA_mirroring_and_inital_patch_size()
        )
        self.patch_size, self.crop_size = configuration.patch_size, crop_size.tolist()
        stock = trainer.get_training_transforms(self.patch_size, rotation, None, (), in_plane_only)
        self.augmentation = Augmentation(stock, mirror_axes, configuration.spacing, trainer.settings, dataset)
        self.training_cases, self.validation_cases = trainer.get_tr_and_val_datasets()
        names = self.training_cases.identifiers
        preflight.check_cases(dataset, names, trainer.preprocessed_dataset_folder)
        where = f"{Path(trainer.preprocessed_dataset_folder_base) / 'dataset.json'}, fold {trainer.fold}"
        needy = [name for name, each in trainer.adaptations.by_name.items() if each.needs_targets]
        self.targets = preflight.find_targets(dataset, names, needy[0], where) if needy else []
        if self.targets:
            trainer.print_to_log_file(f"Adapting to {len(self.targets)} scans, such as {self.targets[0]}.")
        elif unused := dataset.with_role("unlabelled", names):
            trainer.print_to_log_file(
                f"{len(unused)} unlabelled scans stay unused: no method of this run adapts to scans."
            )

    def training(self, batch_size: int) -> JointLoader:
        trainer, method = self.trainer, self.trainer.method
        return JointLoader(
            *(self.training_cases, trainer.dataset, batch_size, self.crop_size, self.patch_size, trainer.label_manager),
            *(
                self.augmentation,
                self.targets,
                method.pseudo_labels and method.pseudo_labels.store,
                method.needs_unpasted,
                trainer.local_rank,
            ),
        )

    def started(self, batch_size: int) -> tuple[Iterator[Any], Iterator[Any]]:
        """The batches of training and of validation."""
        trainer = self.trainer
        training, validation = self.training(batch_size), plain_loader(trainer, self.validation_cases, batch_size)
        # On a CPU, workers would take the cores that the network needs.
        wanted = not hardware.uses_cpu_backend(trainer.device) or "nnUNet_n_proc_DA" in os.environ
        if not (workers := get_allowed_n_proc_DA() if wanted else 0):
            return SingleThreadedAugmenter(training, None), SingleThreadedAugmenter(validation, None)
        return (
            trainer.runtime.in_workers(training, trainer.adaptations.view_maker, workers),
            trainer.runtime.in_workers(validation, None, (workers + 1) // 2),
        )


def plain_loader(trainer: Any, cases: Any, batch_size: int) -> JointLoader:
    """Without augmentation."""
    size = trainer.configuration_manager.patch_size
    return JointLoader(cases, trainer.dataset, batch_size, size, size, trainer.label_manager, None)

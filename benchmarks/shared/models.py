"""Trainers and trained models in this process, for what no command shows."""

from pathlib import Path
from typing import Any

import torch

from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.plugin import TRAINERS

TRAINER_OF = {method: trainer for trainer, method in TRAINERS.items()}


def open_model(path: Path | str) -> ModelFolder:
    return ModelFolder.at(Path(path), None, "checkpoint_final.pth")


def build_trainer(dataset_id: int | str, name: str, plans: str = "nnUNetPlans", device: str = "cpu") -> Any:
    """As nnUNetv2_train does, with the folders and settings that the environment names."""
    from nnunetv2.run.run_training import get_trainer_from_args  # Prediction does without, in less memory.

    return get_trainer_from_args(str(dataset_id), "3d_fullres", "all", name, plans, device=torch.device(device))


def start_last_epoch(trainer: Any) -> None:
    """There every method has its full weight."""
    trainer.on_train_start()
    trainer.current_epoch = trainer.num_epochs - 1
    trainer.on_train_epoch_start()

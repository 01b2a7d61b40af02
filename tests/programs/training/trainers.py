"""The trainer that nnUNetv2_train builds, without the seconds that the command spends on validating."""

import json
import os

import torch
from nnunetv2.run.run_training import get_trainer_from_args
from support import CPU_PLANS, TRAINER


def make_trainer(name=TRAINER, settings=None):
    """For fold 0 of dataset 1. Without `settings`, those that the process was started with hold."""
    if settings is not None:
        os.environ["nnUNetJoint_settings"] = json.dumps(settings)  # noqa: SIM112
    return get_trainer_from_args("1", "3d_fullres", 0, name, CPU_PLANS, device=torch.device("cpu"))


def take_steps(trainer, count):
    """Returns the loss terms of each."""
    return [trainer.train_step(next(trainer.dataloader_train))["terms"] for _ in range(count)]


def weights_of(module):
    """A copy, as one vector."""
    return torch.cat([each.detach().flatten() for each in module.parameters()])


def save_untrained(name, path):
    trainer = make_trainer(name)
    trainer.initialize()
    trainer.save_checkpoint(path)

"""Seeded runs of every trainer on a release's tiny datasets, and a short account of their batches and losses.

make.py stores that account, and test_first_steps.py compares today's with it. `make.make_datasets` describes the data.
"""

import json
import os
import zlib
from contextlib import redirect_stdout
from dataclasses import dataclass, field
from io import StringIO
from unittest import mock

import numpy as np
import torch

PLANS = "nnUNetJointCPUPlans"
STANDARD, NESTED, OWN_NAMES = "1", "2", "3"
WITH_T1_ONLY = 1
"""The fold of the dataset NESTED in which every training case has a T1."""

STEPS = 6
AT_ONCE = {"start": 0, "ramp": 0}
# Two steps in each stage. The last two are one with an inner step and one without.
STAGES = {"co_training_start": 0.3, "joint_start": 0.6, "support_patches": 2, "adaptation_steps": 1}


@dataclass(frozen=True)
class Run:
    """So many `batches` are drawn before the steps, to reach the loader's rare branches."""

    trainer: str
    dataset: str
    settings: dict = field(default_factory=dict)
    batches: int = 4
    fold: int = 0
    configuration: str = "3d_fullres"


RUNS = {
    "jstabl": Run("nnUNetTrainerJSTABL", NESTED, batches=60),
    "jstabl_standard": Run("nnUNetTrainerJSTABL", STANDARD, {"optimiser": "muon", "shared_only": 0.4}, batches=20),
    "jstabl_own_names": Run("nnUNetTrainerJSTABL", OWN_NAMES, {"optimiser": "adamw"}, batches=20),
    "jstabl_2d": Run("nnUNetTrainerJSTABL", NESTED, batches=10, configuration="2d"),
    "jstabl_no_additions": Run("nnUNetTrainerJSTABL", NESTED, {"additions": False}, fold=WITH_T1_ONLY),
    "jstabl_paper": Run("nnUNetTrainerJSTABL", STANDARD, {"objective": "paper"}, batches=8),
    "augm": Run("nnUNetTrainerJSTABL_Augm", NESTED, {"augm": AT_ONCE}),
    "adv": Run("nnUNetTrainerJSTABL_Adv", STANDARD, {"adv": AT_ONCE}),
    "self_ensembling": Run("nnUNetTrainerJSTABL_SelfEnsembling", NESTED, {"self_ensembling": AT_ONCE}),
    "jdot": Run("nnUNetTrainerJSTABL_JDOT", STANDARD, {"jdot": AT_ONCE}),
    "highres": Run("nnUNetTrainerJSTABL_HighRes", STANDARD),
    "pipeline": Run("nnUNetTrainerJointPipeline", NESTED),
    "meta": Run("nnUNetTrainerJointMeta", NESTED, {"meta": STAGES}),
    "meta_no_additions": Run("nnUNetTrainerJointMeta", STANDARD, {"additions": False, "meta": STAGES}),
}


def record(run, preprocessed, results):
    """The patches of training and of validation, then the losses and the patches of the first steps."""
    from nnunetv2.run.run_training import get_trainer_from_args

    # Each run has a seed of its own, so that together they take more of the loader's branches.
    seed = zlib.crc32(f"{run.trainer} {run.dataset} {run.batches}".encode()) % 1000
    settings = {"num_epochs": 1, "num_iterations_per_epoch": STEPS, "seed": seed}
    settings |= {"precision": "fp32", "optimiser": "sgd"} | run.settings
    variables = {name: value for name, value in os.environ.items() if not name.startswith("nnUNet")}
    variables["nnUNet_preprocessed"] = str(preprocessed)
    variables["nnUNet_results"] = str(results)
    variables["nnUNetJoint_settings"] = json.dumps(settings)
    with mock.patch.dict(os.environ, variables, clear=True), redirect_stdout(StringIO()):
        trainer = get_trainer_from_args(
            run.dataset, run.configuration, run.fold, run.trainer, PLANS, device=torch.device("cpu")
        )
        trainer.on_train_start()
        trainer.on_train_epoch_start()
        batches = [describe_batch(next(trainer.dataloader_train)) for _ in range(run.batches)]
        validation_batch = next(trainer.dataloader_val)
        batches.append(describe_batch(validation_batch))

        step_batches, losses = [], []
        for _ in range(STEPS):
            batch = next(trainer.dataloader_train)
            step_batches.append(describe_batch(batch))
            outputs = trainer.train_step(batch)
            losses.append({"loss": outputs["loss"]} | outputs["terms"])
        with torch.no_grad():
            trainer.on_validation_epoch_start()
            losses.append({"validation": trainer.validation_step(validation_batch)["loss"]})
    losses = [{name: round(float(value), 6) for name, value in step.items()} for step in losses]
    return {"batches": batches, "step_batches": step_batches, "losses": losses}


def describe_batch(batch):
    """For each patch, a text that no rounding changes, and sketches of its images and labels."""
    patches = []
    for index, case in enumerate(batch["keys"]):
        channels = "".join(str(channel) for channel in np.flatnonzero(batch["present"][index]))
        meaning = [batch["known"][index].tolist(), batch["shown_as"][index].tolist()]
        text = f"{case}, channels {channels}, classes {zlib.crc32(json.dumps(meaning).encode()):08x}"
        numbers = sketch_patch(batch, index)
        if "unpasted" in batch:
            numbers += sketch_patch(batch["unpasted"], index)
        patches.append([text, numbers])
    return patches


def sketch_patch(batch, index):
    # The sine gives all labels about the same weight, and neighbouring ones different values.
    labels = np.sin(2.0 * np.asarray(batch["target"][index]))
    return sketch(np.asarray(batch["data"][index])) + sketch(labels)


def sketch(voxels):
    """Two sums under fixed random signs.

    Unlike a hash, they hardly change with rounding. Two arrays' sketches differ by about the root of the mean squared
    difference of their voxels.
    """
    signs = np.random.RandomState(0).choice([-1.0, 1.0], (2, voxels.size))
    return (signs @ voxels.ravel() / np.sqrt(voxels.size)).round(4).tolist()

"""Proves each trainer on a device, and that a run survives faults, on a tiny simulated cohort."""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from nnunet_joint.errors import InputError
from nnunet_joint.io.formats import read_volumes
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.predict import Extras, Segmenter
from nnunet_joint.selftest.cohort import SUFFIXES, write_cohort
from nnunet_joint.selftest.drills import DRILLS
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.checkpoints import read_checkpoint

# Every part of each method starts within the few steps.
_SETTINGS = {
    "num_epochs": 2,
    "seed": 0,
    "pasted_lesions": 1,
    "meta": {"co_training_start": 0.5, "joint_start": 0.75},
    "augm": {"start": 0.25},
    "adv": {"start": 0.25},
    "self_ensembling": {"start": 0.25},
    "jdot": {"start": 0.25},
}
_MOST_DIFFERENCE = 0.02


@dataclass(frozen=True)
class Verdict:
    name: str
    seconds: float
    fault: str | None


def check_trainers(folder: Path, trainers: Sequence[str], device: str, gpus: int, steps: int) -> Iterator[Verdict]:
    """With nnU-Net's default plans, so that mixed precision and torch.compile run as they do for a user."""
    workspace = Workspace.new(folder)
    write_cohort(folder / "cohort", subjects=3, spacing_mm=6, seed=0)
    controls = ("--source", "neuromorphometrics", folder / "cohort" / "controls")
    patients = ("--source", "brats2018", folder / "cohort" / "patients")
    workspace.run("nnUNetJoint_convert", "-d", 1, *controls, *patients)
    workspace.run("nnUNetv2_plan_and_preprocess", "-d", 1, "-c", "3d_fullres", "-npfp", 1, "-np", 1)
    checks = {name: partial(drill, workspace, trainers[0], device, gpus) for name, drill in DRILLS.items()}
    checks |= {trainer: partial(_check_trainer, workspace, trainer, device, gpus, steps) for trainer in trainers}
    for name, check in checks.items():
        start = time.monotonic()
        fault = None
        try:
            check()
        except InputError as error:
            fault = str(error)
        yield Verdict(name, time.monotonic() - start, fault)


def _check_trainer(workspace: Workspace, trainer: str, device: str, gpus: int, steps: int) -> None:
    settings = json.dumps(_SETTINGS | {"num_iterations_per_epoch": steps // 2})
    command = ("nnUNetv2_train", 1, "3d_fullres", 0, "-tr", trainer, "-device", device, "-num_gpus", gpus)
    workspace.run(*command, show=False, **{VARIABLE: settings})
    (model,) = (workspace.folder / "nnUNet_results").glob(f"*/{trainer}__*")
    saved = read_checkpoint(model / "fold_0" / "checkpoint_final.pth")
    # Gradient scaling skips a step that overflows, and a parameter that never took one has no state.
    optimiser = saved["optimizer_state"]
    parameters = sum(len(group["params"]) for group in optimiser["param_groups"])
    if idle := parameters - len(optimiser["state"]):
        raise InputError(f'{idle} parameters never took a step. Try the setting "precision": "bf16" or "fp32".')
    _compare_with_cpu(workspace, model, trainer, device)


def _compare_with_cpu(workspace: Workspace, model: Path, trainer: str, device: str) -> None:
    scans = {suffix: workspace.folder / "cohort" / "patients" / f"0000_{suffix}.nii.gz" for suffix in SUFFIXES}
    results = []
    for index, where in enumerate((device, "cpu")):
        output = workspace.folder / "predictions" / f"{trainer} {index}"
        Segmenter(model, device=where).predict_case(scans, output, "p", extras=Extras(probabilities=True))
        results.append(np.stack([each.voxels for each in read_volumes(output / "cases/p/probabilities.nii.gz")]))
    on_device, on_cpu = results
    brain = on_cpu[0] < 1
    difference = np.abs(on_device - on_cpu).max(axis=0)[brain].mean()
    if difference > _MOST_DIFFERENCE:
        raise InputError(
            f"Probabilities on {device} differ from the CPU's by {difference:.3f}. Predict with -device cpu."
        )

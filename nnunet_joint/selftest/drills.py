"""Faults that a long run meets, each brought about on purpose. A drill raises InputError if the run takes it badly."""

import json
import math
import shutil
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from nnunet_joint.errors import InputError
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.checkpoints import read_checkpoint
from nnunet_joint.training.runtime import STOPPED_STATUS, Runtime

# With the compiler's first run.
_START_SECONDS = 1800
_EXIT_SECONDS = 120


def overflow(workspace: Workspace, trainer: str, device: str, gpus: int) -> None:
    """A scale that is too large for float16 must cost some steps, and no weight."""
    if device == "mps":  # It trains in float32.
        return
    network = torch.nn.Conv3d(1, 1, 1).to(device)
    optimiser = torch.optim.SGD(network.parameters(), 0.01)
    scaler = torch.GradScaler(device, 2.0**20)
    runtime = Runtime(torch.device(device), workspace.folder)
    taken = []
    for step in range(12):
        optimiser.zero_grad()
        with torch.autocast(device, torch.float16):
            loss = network(torch.ones(1, 1, 1, 1, 1, device=device)).float().sum()
        scaler.scale(loss).backward()
        taken.append(runtime.update(network, optimiser, scaler, {"loss": loss}, step)[1])
    if taken[0] or not taken[-1] or not math.isfinite(network.weight.item()):
        raise InputError('The scaler does not recover from an overflow. Try the setting "precision": "bf16".')


def worker_failure(workspace: Workspace, trainer: str, device: str, gpus: int) -> None:
    """The scans vanish under the loader's workers. The run must end, and so free its GPU."""
    (cases,) = workspace.folder.glob("nnUNet_preprocessed/*/nnUNetPlans_3d_fullres")
    with _training(workspace, trainer, device, gpus) as (process, _):
        hidden = cases.rename(cases.with_name("hidden"))
        try:
            if _status(process, "a worker had failed") == 0:
                raise InputError(f"The run ended as if no worker had failed. See {workspace.log_file}.")
        finally:
            hidden.rename(cases)


def sigterm(workspace: Workspace, trainer: str, device: str, gpus: int) -> None:
    """As a scheduler pre-empts a job."""
    with _training(workspace, trainer, device, gpus) as (process, fold):
        process.terminate()
        latest = fold / "checkpoint_latest.pth"
        if _status(process, "SIGTERM") != STOPPED_STATUS or "joint_steps" not in read_checkpoint(latest, trusted=True):
            raise InputError(f"SIGTERM did not save the run's last step. See {workspace.log_file}.")


DRILLS = {"a scaler's overflow": overflow, "a worker's failure": worker_failure, "SIGTERM": sigterm}


@contextmanager
def _training(
    workspace: Workspace, trainer: str, device: str, gpus: int
) -> Iterator[tuple["subprocess.Popen[bytes]", Path]]:
    """A run without an end, once it has finished an epoch; and its fold's folder."""
    results = workspace.folder / "drill"
    settings = json.dumps({"num_epochs": 10**6, "num_iterations_per_epoch": 1})
    variables = {VARIABLE: settings, "nnUNet_results": str(results), "nnUNet_n_proc_DA": "1"}
    command = ("nnUNetv2_train", 1, "3d_fullres", 0, "-tr", trainer, "-device", device, "-num_gpus", gpus)
    with workspace.start(*command, show=False, **variables) as process:
        try:
            deadline = time.monotonic() + _START_SECONDS
            while not (saved := next(results.glob("*/*/fold_0/checkpoint_best.pth"), None)):
                if process.poll() is not None or time.monotonic() > deadline:
                    raise InputError(f"The run did not get through an epoch. The end of {workspace.log_file} says why.")
                time.sleep(0.2)
            yield process, saved.parent
        finally:
            process.kill()
            process.wait()
            shutil.rmtree(results, ignore_errors=True)


def _status(process: "subprocess.Popen[bytes]", event: str) -> int:
    try:
        return process.wait(_EXIT_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(f"The run still hung {_EXIT_SECONDS} s after {event}. Check the machine's load.") from None

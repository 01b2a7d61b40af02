"""What each trainer keeps for its backward pass, against stock nnU-Net's.

WORK is a folder that `speed stock` has prepared. This counts activations, as nnU-Net's planner does, and needs no GPU:
the default planner's network and batch run on small patches, with PyTorch's own layers and every method at full weight.
"""

import json
import math
import os
import tempfile
from argparse import ArgumentParser, Namespace
from collections import Counter
from contextlib import redirect_stdout
from functools import partial
from typing import Any
from unittest.mock import patch

import torch
from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name
from torch import Tensor

from benchmarks.shared.console import add_folders, print_row
from benchmarks.shared.models import start_last_epoch
from nnunet_joint.errors import InputError
from nnunet_joint.methods import highres
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.plugin import TRAINERS
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support.files import read_json

_PATCH = (32, 32, 32)
# Meta takes its inner step only where a pasted lesion has landed. Its last stage, and jSTABL's pseudo-labels, would
# have to label whole scans.
_META = {"joint_start": 1, "support_patches": 1}
_SETTINGS = {"seed": 0, "pasted_lesions": 1, "shared_only": 0, "pseudo_labels_at": [], "meta": _META}
_STEPS = {"nnUNetTrainerJointMeta": 8}


class Ledger:
    """The bytes that autograd holds, without those of parameters."""

    def __init__(self, network: torch.nn.Module) -> None:
        self.left_out = {parameter.shape for parameter in network.parameters()}
        self.holders: Counter[tuple[int, int]] = Counter()
        self.peak = 0


class HeldTensor:
    """Is in the ledger for as long as autograd holds it."""

    def __init__(self, ledger: Ledger, tensor: Tensor) -> None:
        self.ledger = ledger
        self.tensor = tensor.detach()
        storage = tensor.untyped_storage()
        self.key = storage.data_ptr(), 0 if tensor.shape in ledger.left_out else storage.nbytes()
        ledger.holders[self.key] += 1
        ledger.peak = max(ledger.peak, sum(size for _, size in +ledger.holders))

    def __del__(self) -> None:
        self.ledger.holders[self.key] -= 1


def _count_peak_bytes(name: str, plans: dict[str, Any], dataset_json: dict[str, Any]) -> int:
    kind = recursive_find_trainer_class_by_name(name)
    trainer = kind(plans | {"continue_training": False}, "3d_fullres", "all", dataset_json, torch.device("cpu"))
    start_last_epoch(trainer)
    ledger = Ledger(trainer.network)
    with torch.autograd.graph.saved_tensors_hooks(partial(HeldTensor, ledger), lambda held: held.tensor):
        for _ in range(_STEPS.get(name, 1)):
            trainer.train_step(next(trainer.dataloader_train))
    return ledger.peak


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "work")


def run(arguments: Namespace) -> None:
    folder = next(arguments.work.glob("nnUNet_preprocessed/Dataset*_Speed"), None)
    if folder is None:
        raise InputError(f"{arguments.work} holds no planned dataset. Run `speed stock` there first.")
    planned = read_json(folder / "nnUNetPlans.json")["configurations"]["3d_fullres"]["patch_size"]
    highres._Block.RECOMPUTED_FROM //= math.prod(planned) // math.prod(_PATCH)
    rows: list[tuple[str, dict[str, str]]] = [(name, {}) for name in ("nnUNetTrainer", *TRAINERS)]
    rows.append(("nnUNetTrainerJSTABL", {"objective": "paper"}))
    peaks = []
    with tempfile.TemporaryDirectory() as results, patch("nnunet_joint.backends.use_fast_layers", lambda _: None):
        os.environ.update(Workspace(arguments.work).variables, nnUNet_results=results, nnUNet_n_proc_DA="0")
        for name, settings in rows:
            os.environ[VARIABLE] = json.dumps(_SETTINGS | settings)
            plans = read_json(folder / "nnUNetPlans.json")
            plans["configurations"]["3d_fullres"]["patch_size"] = list(_PATCH)
            with redirect_stdout(None):
                peaks.append(_count_peak_bytes(name, plans, read_json(folder / "dataset.json")))
            print_row(f"{name} {settings or ''}", f"{peaks[-1] / peaks[0]:.1f}")

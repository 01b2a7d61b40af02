"""What fewer passes, our kernels and bfloat16 change in the labels.

WORK is that of `accuracy short_run`, with the model. The row `stock` is nnU-Net's predictor with PyTorch's own layers
in float32. Each row's labels are compared with the first's.
"""

from argparse import ArgumentParser, Namespace
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from torch.utils._python_dispatch import TorchDispatchMode

from benchmarks.shared.console import add_folders, print_header, print_row
from benchmarks.shared.glioma_dataset import GliomaDataset
from benchmarks.shared.models import open_model
from benchmarks.shared.scores import average, score
from nnunet_joint.errors import InputError
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support import hardware

ROWS = ("stock", "defaults", "bf16", "in_turn", "fast")


class StockEngine(Engine):
    def logits(self, data: torch.Tensor) -> torch.Tensor:
        with redirect_stdout(None):  # It remarks on every device but CUDA.
            predictor = nnUNetPredictor(device=self.device, allow_tqdm=False)
        model = self.model
        predictor.manual_initialization(
            model.network, model.plans, model.configuration, model.weights, model.dataset_json, "", model.mirror_axes
        )
        stock = nnUNetPredictor._internal_maybe_mirror_and_predict.__wrapped__  # From under our hook.
        with patch("nnunet_joint.integration.predictor.predict_tile", stock):
            return predictor.predict_logits_from_preprocessed_data(data).float()


class WidenedProducts(TorchDispatchMode):
    """Multiplies bf16 values and sums in float32, as hardware does. PyTorch's own emulation takes ten times as long."""

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_product = function.__name__.startswith(("conv", "linear", "addmm", "mm"))
        if not is_product or not any(getattr(each, "dtype", None) == torch.bfloat16 for each in args):
            return function(*args, **kwargs or {})
        widened = (each.float() if isinstance(each, torch.Tensor) else each for each in args)
        return function(*widened, **kwargs or {}).bfloat16()


class Bf16Engine(Engine):
    def _forward(self, tile: torch.Tensor) -> torch.Tensor:
        with hardware.autocast("bf16", self.device), nullcontext() if hardware.cpu_has_bf16() else WidenedProducts():
            return self.model.network(tile)


def build_engine(row: str, model: ModelFolder) -> Engine:
    engine: Engine
    if row == "stock":
        with patch("nnunet_joint.inference.engine.prepare_for"):  # It would put our layers in.
            engine = StockEngine(model, "cpu")
    elif row == "bf16":
        engine = Bf16Engine(model, "cpu")
    else:
        engine = Engine(model, "cpu", fast=row == "fast")
    engine.precision = "fp32"
    engine.tiling = replace(engine.tiling, in_turn=row in ("in_turn", "fast"))
    return engine


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data", "work")
    parser.add_argument("--model", default="jstabl", help="a row of short_run, or starter's fine-tuned")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)


def run(arguments: Namespace) -> None:
    dataset = GliomaDataset(arguments.data, Workspace(arguments.work))
    model = next(arguments.work.glob(f"{arguments.model}, seed 0/model/*/*"), None)
    if model is None:
        raise InputError(f"{arguments.work} holds no model {arguments.model}. Run `accuracy short_run` there first.")
    first_labels: dict[str, np.ndarray] = {}
    print_header("", "Controls", "Tissue on patients", "Whole tumour", "Brain voxels that agree, mean and least")
    for row in arguments.rows:
        engine = build_engine(row, open_model(model))
        scores = {}
        agreements = []
        for case in (*dataset.controls, *dataset.patients):
            scan, reference = case.read()
            labels = engine.predict(scan, case.name).labels()
            scores[case.name] = score(labels, reference)
            first = first_labels.setdefault(case.name, labels)
            agreements.append(np.mean((labels == first)[scan.mask]))
        controls = average(scores[case.name] for case in dataset.controls)
        patients = average(scores[case.name] for case in dataset.patients)
        figures = (controls["tissue"], patients["tissue"], patients["whole_tumour"])
        print_row(row, *(f"{100 * each:.2f}" for each in figures), f"{np.mean(agreements):.2%}, {min(agreements):.2%}")

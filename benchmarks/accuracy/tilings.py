"""The accuracy table of documentation/speed.md: what fewer passes, our kernels and bf16 change in the labels.

    python benchmarks/tilings.py DATA WORK [--model jstabl] [--rows stock bf16 ...]

WORK is that of accuracy.py, with the model. `stock` is nnU-Net's predictor with PyTorch's own layers in float32. Each
row's labels are compared with the first's.
"""

import argparse
from contextlib import nullcontext, redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from accuracy import Benchmark
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor
from torch.utils._python_dispatch import TorchDispatchMode

from nnunet_joint.cli.console import command
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.selftest.workspace import Workspace
from nnunet_joint.support import hardware

ROWS = ("stock", "defaults", "bf16", "in_turn", "fast")


class StockEngine(Engine):
    def logits(self, data: torch.Tensor) -> torch.Tensor:
        with redirect_stdout(None):  # It remarks on every device but CUDA.
            predictor, model = nnUNetPredictor(device=self.device, allow_tqdm=False), self.model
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


def engine_of(row: str, folder: ModelFolder) -> Engine:
    with patch("nnunet_joint.inference.engine.prepare_for") if row == "stock" else nullcontext():
        engine = {"stock": StockEngine, "bf16": Bf16Engine}.get(row, Engine)(folder, "cpu", fast=row == "fast")
    engine.precision, engine.tiling = "fp32", replace(engine.tiling, in_turn=row in ("in_turn", "fast"))
    return engine


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--model", default="jstabl", help="a row of accuracy.py, or starter.py's fine-tuned")
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    given = parser.parse_args()
    benchmark = Benchmark(given.data, Workspace(given.work))
    (model,) = given.work.glob(f"{given.model}, seed 0/model/*/*")
    dataset, first = benchmark.dataset, dict[str, np.ndarray]()
    tissues, lesions = dataset.labels_of("tissue"), dataset.labels_of("lesion")
    print("| | Controls | Tissue on patients | Whole tumour | Brain voxels that agree, mean and least |")
    for title in given.rows:
        engine = engine_of(title, ModelFolder.at(model, None, "checkpoint_final.pth"))
        controls, patients, tumours, agreements = [], [], [], []
        for case in (*benchmark.test_cases("neuromorphometrics"), *benchmark.test_cases("brats2018")):
            scan, truth = benchmark.test_case(case)
            labels = engine.predict(scan, case).labels()
            agreements.append(np.mean((first.setdefault(case, labels) == labels)[scan.mask]))
            if case in benchmark.test_cases("brats2018"):
                patients += dice_outside(labels, benchmark.samseg(case, scan.grid), truth > 0, tissues)
                tumours.append(dice(np.isin(labels, lesions), truth > 0))
            else:
                controls += [dice(labels == label, truth == label) for label in tissues]
        scores = (f"{100 * mean(each):.2f}" for each in (controls, patients, tumours))
        print("|", " | ".join([title, *scores, f"{np.mean(agreements):.2%}, {min(agreements):.2%}"]), "|", flush=True)


if __name__ == "__main__":
    main()

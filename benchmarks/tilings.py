"""The accuracy table of documentation/speed.md: what fewer passes, our kernels and bf16 change in the labels.

    python benchmarks/tilings.py DATA WORK [--row jstabl] [--without-bf16]

WORK is that of accuracy.py, with the row's model. The first line is nnU-Net's predictor with PyTorch's own layers in
float32. A processor without bf16 emulates it, slowly.
"""

import argparse
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

import numpy as np
import torch
from accuracy import Benchmark
from nnunetv2.inference.predict_from_raw_data import nnUNetPredictor

from nnunet_joint.cli.console import command
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.imaging.scan import read_labels_onto, read_scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.workspace import Workspace


class StockEngine(Engine):
    def logits(self, data: torch.Tensor) -> torch.Tensor:
        predictor, model = nnUNetPredictor(device=self.device, allow_tqdm=False), self.model
        predictor.manual_initialization(
            model.network, model.plans, model.configuration, model.weights, model.dataset_json, "", model.mirror_axes
        )
        with patch("nnunet_joint.inference.stock_predictor.predict_tile", lambda _, __, stock: stock()):
            return predictor.predict_logits_from_preprocessed_data(data).float()


def engines(folder: ModelFolder, with_bf16: bool) -> Iterator[tuple[str, Engine]]:
    with ExitStack() as stack:
        for module in ("hetero_modal", "two_branches", "highres"):
            stack.enter_context(patch(f"nnunet_joint.networks.{module}.use_fast_layers", lambda _: None))
        stock = StockEngine(folder, "cpu")
    yield "nnU-Net's predictor", stock
    for name, fast, every_mirroring, is_bf16 in (
        ("Our defaults", False, True, False),
        ("Mirrorings in turn", False, False, False),
        ("--fast", True, False, False),
        ("Our defaults in bf16", False, True, True),
    )[: 3 + with_bf16]:
        engine = Engine(folder, "cpu", fast=fast)
        engine.tiling = replace(engine.tiling, in_turn=not every_mirroring)
        engine.precision = "bf16" if is_bf16 else "fp32"
        yield name, engine


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--row", default="jstabl")
    parser.add_argument("--without-bf16", action="store_true")
    given = parser.parse_args()
    benchmark = Benchmark(given.data, Workspace(given.work))
    (model,) = given.work.glob(f"{given.row}, seed 0/model/*/*")
    dataset, first = benchmark.dataset, dict[str, np.ndarray]()
    tissues, lesions = dataset.labels_of("tissue"), dataset.labels_of("lesion")
    print("| | Controls | Tissue on patients | Whole tumour | Brain voxels that agree, mean and least |")
    for title, engine in engines(ModelFolder.at(model, None, "checkpoint_final.pth"), not given.without_bf16):
        controls, patients, tumours, agreements = [], [], [], []
        for case in (*benchmark.test_cases("neuromorphometrics"), *benchmark.test_cases("brats2018")):
            scan = read_scan(dict(enumerate(sorted(benchmark.scans.glob(f"{case}_000?.nii.gz")))))
            labels = engine.predict(scan, case).labels()
            truth = read_labels_onto(benchmark.raw / "labelsTs" / f"{case}.nii.gz", scan.grid)
            agreements.append(np.mean((first.setdefault(case, labels) == labels)[scan.brain]))
            if case in benchmark.test_cases("brats2018"):
                patients += dice_outside(labels, benchmark.samseg(case, scan.grid), truth > 0, tissues)
                tumours.append(dice(np.isin(labels, lesions), truth > 0))
            else:
                controls += [dice(labels == label, truth == label) for label in tissues]
        scores = (f"{100 * mean(each):.2f}" for each in (controls, patients, tumours))
        print("|", " | ".join([title, *scores, f"{np.mean(agreements):.2%}, {min(agreements):.2%}"]), "|", flush=True)


if __name__ == "__main__":
    main()

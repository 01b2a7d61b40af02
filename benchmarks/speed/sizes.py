"""What other spacings, patches and widths would cost the starter model, for documentation/model-card.md.

    python benchmarks/starter_sizes.py DATA

`kept` is the Dice of four controls' six tissues with themselves, after a trip to that spacing and back. The times are
those of the network on one glioma patient's brain, with untrained weights, as multiples of the first row's.
"""

import argparse
import math
import time
from functools import cache, partial
from pathlib import Path

import numpy as np
import torch
from nnunetv2.utilities.plans_handling.plans_handler import ConfigurationManager
from torch import Tensor
from torch.nn.functional import interpolate, one_hot

from dataset_conversion.layouts import neuromorphometrics
from nnunet_joint import starter
from nnunet_joint.backends import prepare_for
from nnunet_joint.brain.classes import FREESURFER
from nnunet_joint.cli.console import command
from nnunet_joint.dataset.description import read_dataset
from nnunet_joint.evaluation.metrics import dice, mean
from nnunet_joint.geometry.masks import bounding_box
from nnunet_joint.inference.tiles import Tiling, predict_tiles
from nnunet_joint.io.formats import read_labels, read_volume
from nnunet_joint.methods.jstabl import JSTABL
from nnunet_joint.support.files import read_json
from nnunet_joint.support.hardware import tune_for_cpu

# Spacing in mm, the patch's edge in voxels, and the features as a multiple of the shipped ones.
SIZES = ((2, 64, 1), (2, 48, 1), (2, 64, 2), (3, 48, 1), (1.5, 80, 1), (1, 128, 1))
_TISSUES = range(1, len(FREESURFER) + 1)


def boxed(values: np.ndarray) -> Tensor:
    return torch.from_numpy(values[bounding_box(values > 0)].copy())


def controls(data: Path) -> list[Tensor]:
    """Their tissues at 1 mm, in a box around the brain."""
    known, maps = neuromorphometrics.labelling(data, "standard").classes, []
    for path in sorted(data.glob("oasis/test/*_glm.nii.gz")):
        values = read_labels(path)[0]
        maps.append(boxed(np.select([np.isin(values, list(known[name])) for name in FREESURFER], _TISSUES)))
    return maps


def resized(labels: Tensor, shape: list[int]) -> Tensor:
    shares = one_hot(labels.long(), len(FREESURFER) + 1).movedim(-1, 0).float()
    return interpolate(shares[None], shape, mode="trilinear")[0].max(0).indices


def at_spacing(labels: Tensor, spacing_mm: float) -> Tensor:
    return resized(labels, [round(side / spacing_mm) for side in labels.shape])


def kept(maps: list[Tensor], spacing_mm: float) -> float:
    pairs = ((each.numpy(), resized(at_spacing(each, spacing_mm), list(each.shape)).numpy()) for each in maps)
    return mean(dice(before == label, after == label) for before, after in pairs for label in _TISSUES)


def seconds(brain: Tensor, edge: int, width: int) -> float:
    dataset = read_dataset(starter.MODEL / "dataset.json")
    plan = read_json(starter.MODEL / "plans.json")["configurations"]["3d_fullres"]
    shape, classes = plan["architecture"]["arch_kwargs"], len(dataset.class_names) + 1
    shape["features_per_stage"] = [width * each for each in shape["features_per_stage"]]
    network = JSTABL.build(ConfigurationManager(plan), len(dataset.channels), classes, False).eval()
    prepare_for(network, torch.device("cpu"))
    scan, tiling, least = torch.randn(len(dataset.channels), *brain.shape) * brain, Tiling((edge,) * 3, (0,)), math.inf
    for _ in range(2):
        start = time.process_time()
        predict_tiles(network, scan, tiling, classes)
        least = min(least, time.process_time() - start)
    return least


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data
    maps, scan = controls(data), read_volume(min(data.glob("brats2018_1mm/*/*_t1.nii.gz")))
    brain = boxed(scan.voxels > 0)
    tune_for_cpu()
    kept_at, first = cache(partial(kept, maps)), None
    print("| Spacing, mm | Patch | Width | Kept | Time |\n|---|---|---|---|---|")
    for spacing_mm, edge, width in SIZES:
        taken = seconds(at_spacing(brain, spacing_mm) > 0, edge, width)
        first = first or taken
        row = (
            f"{spacing_mm} | {edge}³ | {width} | {100 * kept_at(spacing_mm):.1f} | {taken / first:.1f} ({taken:.1f} s)"
        )
        print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()

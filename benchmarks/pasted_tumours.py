"""What each stage of Meta does for the tissue around a tumour, where the truth is known.

    python benchmarks/pasted_tumours.py DATA WORK [--seed 0]

WORK is that of accuracy.py, whose row `meta` has run; a stage whose checkpoint is not there yet is left out. Each test
patient's tumour is pasted into a test control, and tissue is scored outside it and within 10 mm of it.
"""

import argparse
import json
import os
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from accuracy import Benchmark
from scipy import ndimage

from nnunet_joint.cli.console import command
from nnunet_joint.evaluation.metrics import dice, mean
from nnunet_joint.evaluation.pictures import draw_slices
from nnunet_joint.imaging.grid import Grid, resample
from nnunet_joint.imaging.intensity import OUTSIDE, BrainStatistics, network_input
from nnunet_joint.imaging.labels import read_labels_onto
from nnunet_joint.imaging.scan import Scan, read_scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.support.files import read_json, write_json
from nnunet_joint.synthesis.artefacts import blur
from nnunet_joint.synthesis.lesions import LesionLabels, paste_lesion
from nnunet_joint.trials.workspace import Workspace

_SPACING_MM, _WITHIN_MM = 2.0, 10.0
_OFF = {"adaptation_steps": 0}
# Name: (row of accuracy.py, checkpoint, settings, whether the tumour is pasted).
ROWS = {
    "stage 1, no tumour": ("meta", "stage1", _OFF, False),
    "stage 1": ("meta", "stage1", _OFF, True),
    "stage 2": ("meta", "stage2", _OFF, True),
    "stage 2, adapted": ("meta", "stage2", {}, True),
    "stage 3": ("meta", "final", _OFF, True),
    "stage 3, adapted": ("meta", "final", {}, True),
    "pipeline": ("pipeline", "final", {}, True),
}


def read_case(benchmark: Benchmark, case: str) -> tuple[Scan, np.ndarray]:
    files = {c: benchmark.scans / f"{case}_{c:04d}.nii.gz" for c in range(len(benchmark.dataset.channels))}
    scan = read_scan(files)
    return scan, read_labels_onto(benchmark.raw / "labelsTs" / f"{case}.nii.gz", scan.grid)


def on_grid(scan: Scan, labels: np.ndarray, grid: Grid, shift_mm: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The z-scores of the T1, and the labels with OUTSIDE around the brain."""
    own = Grid(scan.grid.shape, scan.grid.affine + np.pad(shift_mm[:, None], ((0, 1), (3, 0))))
    spacing = own.spacing_mm.tolist()
    smooth = blur(scan.images[0], spacing, 0.7) if max(spacing) < _SPACING_MM else scan.images[0]
    labels = resample(np.where(scan.brain, labels + 1, 0), own, grid, labels=True) + OUTSIDE
    t1, brain = resample(smooth, own, grid)[None], labels != OUTSIDE
    return BrainStatistics.of(t1, brain).z_scores(t1, brain, 0), labels


def pairs(benchmark: Benchmark) -> Iterator[tuple[Scan, Scan, np.ndarray, np.ndarray]]:
    """A control without and with a tumour, its true tissue, and the tumour. The two brains' centres are aligned."""
    dataset = benchmark.dataset
    meaning = LesionLabels(dataset.labels_of("lesion"), len(dataset.labels))
    for names in zip(benchmark.test_cases("neuromorphometrics"), benchmark.test_cases("brats2018"), strict=False):
        (control, tissue), (patient, tumour) = (read_case(benchmark, name) for name in names)
        grid = control.grid.around(control.brain, _SPACING_MM, 4)
        centres = [each.grid.positions(each.brain).mean(axis=0) for each in (control, patient)]
        host, truth = on_grid(control, tissue, grid, np.zeros(3))
        donor, lesions = on_grid(patient, tumour, grid, centres[0] - centres[1])
        (pasted,), labels = paste_lesion(host[None], truth, donor[None], lesions, [_SPACING_MM] * 3, meaning)
        brain = truth != OUTSIDE
        before, after = (
            Scan({0: network_input(each[None], brain, np.array([True]))[0]}, brain, grid) for each in (host, pasted)
        )
        yield before, after, truth.clip(min=0), np.isin(labels, meaning.classes)


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    benchmark = Benchmark(arguments.data, Workspace(arguments.work))
    dataset, cases = benchmark.dataset, list(pairs(benchmark))
    folder = arguments.work / f"pasted tumours, seed {arguments.seed}"
    folder.mkdir(exist_ok=True)
    print("| | Tissue within 10 mm | Tumour | Processor seconds a case |\n|---|---|---|---|")
    for name, (row, stage, settings, is_pasted) in ROWS.items():
        result, checkpoint = folder / f"{name}.json", f"checkpoint_{stage}.pth"
        found = list(arguments.work.glob(f"{row}, seed {arguments.seed}/model/*/*/fold_all/{checkpoint}"))
        if found and not result.exists():
            os.environ[VARIABLE] = json.dumps({"meta": settings})
            engine = Engine(ModelFolder.at(found[0].parent, None, checkpoint), "cpu")
            engine.model.network(torch.ones(1, len(dataset.channels), 48, 48, 48))  # Compiles the kernel.
            near_true, near_predicted, tumours, seconds = [], [], [], 0.0
            for index, (before, after, truth, tumour) in enumerate(cases):
                scan, start = after if is_pasted else before, time.process_time()
                labels = engine.predict(scan, str(index)).labels()
                seconds += (time.process_time() - start) / len(cases)
                near = ~tumour & (ndimage.distance_transform_edt(~tumour, _SPACING_MM) <= _WITHIN_MM)
                near_true.append(truth[near])
                near_predicted.append(labels[near])
                tumours.append(dice(np.isin(labels, dataset.labels_of("lesion")), tumour))
                maps, t1 = {"truth": truth, name: labels}, (scan.images[0] + 4) * scan.brain
                draw_slices(folder / f"{name} {index}.png", t1, maps, scan.grid, dataset.class_names, tumour)
            # Voxels are pooled over the cases, as one tumour's rim may hold only a few of a class.
            true, predicted = np.concatenate(near_true), np.concatenate(near_predicted)
            tissue = {
                label: dice(predicted == label, true == label)
                for label in dataset.labels_of("tissue")
                if (true == label).sum() >= 100
            }
            write_json(result, {"tissue": tissue, "tumour": mean(tumours), "seconds": seconds})
        if result.exists():
            scores = read_json(result)
            tissue_dice = 100 * mean(scores["tissue"].values())
            print(
                f"| {name} | {tissue_dice:.1f} | {100 * scores['tumour']:.1f} | {scores['seconds']:.1f} |", flush=True
            )


if __name__ == "__main__":
    main()

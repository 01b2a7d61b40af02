"""Every method in its paper's setting and on top of our default, on a real shift and on one with known truth.

    python benchmarks/comparison.py DATA WORK [--rows 'real/paper/*' ...] [--steps 400] [--spacing 3] [--patch 32]

A row is SHIFT/SETTING/METHOD/SEED. WORK receives its model, scores and pictures, and a row that WORK holds is not run
again. A method that rests at first goes on from the plain row's checkpoint. To try other settings, give them with
--settings JSON and a --tag for the rows.
"""

import argparse
import json
import os
import pickle
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any

import known_shift
import numpy as np
import torch
from accuracy import DATASET_ID, Benchmark, markdown
from nnunetv2.run.run_training import get_trainer_from_args
from scipy import ndimage
from simulated_patient import as_patient

from nnunet_joint.brain.classes import FREESURFER
from nnunet_joint.cli.console import command, count
from nnunet_joint.dataset.description import read_dataset
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.plugin import TRAINERS
from nnunet_joint.reports.pictures import draw_slices
from nnunet_joint.selftest.workspace import CPU_PLANS, Workspace
from nnunet_joint.support.files import read_json, write_json, written_atomically

TRAINER_OF = {method: trainer for trainer, method in TRAINERS.items()}
_EPOCHS, _SHARED_EPOCHS, _PSEUDO_HEALTHY, _NEAR_MM = 10, 3, 502, 10
_TISSUES = range(1, len(FREESURFER) + 1)
# The rows that are plain jSTABL but for their dataset or settings.
_VARIANTS: dict[str, tuple[int | None, dict[str, Any]]] = {
    "labelled": (known_shift.LABELLED, {}),
    "pseudo_healthy": (_PSEUDO_HEALTHY, {}),
    "objective": (None, {"objective": "paper"}),
}
_METHODS = {
    "real/paper": ("meta", "pseudo_healthy", "objective"),
    "real/default": ("pipeline", "highres", "meta"),
    "known/paper": ("labelled",),
    "known/default": ("labelled",),
}
ROWS = [
    f"{group}/{each}"
    for group, others in _METHODS.items()
    for each in ("jstabl/0", "jstabl/1", *(f"{name}/0" for name in (*ADAPTATIONS, *others)))
]
_ADAPTED = {"adaptation_steps": 6}
_RING = _ADAPTED | {"ring": 3}
AT_PREDICTION = {
    "unadapted": {"adaptation_steps": 0},
    "as published": _ADAPTED,
    "ring": _RING,
    "ring, anchor": _RING | {"anchor": True},
    "ring, anchor, ten times the rate": _RING | {"anchor": True, "adaptation_rate": 1e-3},
    "ring, anchor, SGD": _RING | {"anchor": True, "adaptation_optimiser": "sgd", "adaptation_rate": 0.05},
}


@dataclass(frozen=True)
class Comparison:
    benchmark: Benchmark
    given: argparse.Namespace

    @property
    def work(self) -> Path:
        return self.benchmark.workspace.folder

    def run(self, row: str) -> None:
        shift, setting, method, seed = row.split("/")
        folder = self.work / "rows" / f"{row}{self.given.tag}"
        if (folder / "result.json").exists():
            return
        dataset_id, own = _VARIANTS.get(method, (None, {}))
        dataset_id = dataset_id or (DATASET_ID if shift == "real" else known_shift.UNLABELLED)
        raw = self.prepared(dataset_id)
        settings = {"num_epochs": _EPOCHS, "num_iterations_per_epoch": -(-self.given.steps // _EPOCHS)}
        settings |= {"num_val_iterations_per_epoch": 1, "seed": int(seed), "additions": setting == "default"}
        if not any(folder.glob("*/*/*/checkpoint_final.pth")):
            self.train(dataset_id, method, settings | own | self.given.settings, folder)
        os.environ.pop(VARIABLE, None)
        engine = Engine(ModelFolder.at(next(folder.glob("*/*/fold_all")).parent, None, "checkpoint_final.pth"), "cpu")
        scores = self.on_controls(engine, raw)
        if shift == "real":
            scores |= self.on_patients(engine, folder) | self.near_tumours(engine)
        if method == "meta":
            write_json(folder / "at_prediction.json", dict(self.at_prediction(engine)))
        write_json(folder / "result.json", scores)
        print(row, json.dumps({name: round(100 * value, 1) for name, value in scores.items()}), flush=True)

    def prepared(self, dataset_id: int) -> Path:
        """The raw dataset, once it is planned."""
        benchmark, workspace = self.benchmark, self.benchmark.workspace
        if not benchmark.raw.exists():
            benchmark.convert(DATASET_ID, "Glioma")
        known_shift.convert(workspace, benchmark.data)
        if not any(self.work.glob(f"nnUNet_preprocessed/Dataset{dataset_id}_*/gt_segmentations")):
            if dataset_id == _PSEUDO_HEALTHY:
                if not (copy := benchmark.raw.with_name(f"Dataset{dataset_id}_Pseudo")).exists():
                    with written_atomically(copy) as temporary:
                        shutil.copytree(benchmark.raw, temporary)
                workspace.run("nnUNetJoint_pseudo_healthy", "-d", dataset_id)
            workspace.plan_for_cpu(dataset_id, self.given.spacing)
        (path,) = self.work.glob(f"nnUNet_preprocessed/Dataset{dataset_id}_*/{CPU_PLANS}.json")
        plans = read_json(path)
        plans["configurations"]["3d_fullres"]["patch_size"] = [self.given.patch] * 3
        write_json(path, plans)
        return self.work / "nnUNet_raw" / path.parent.name

    def train(self, dataset_id: int, method: str, settings: Mapping[str, Any], folder: Path) -> None:
        """As nnUNetv2_train does, but for its last validation, which would predict every training case."""
        folder.mkdir(parents=True, exist_ok=True)
        os.environ.update(self.benchmark.workspace.variables, nnUNet_results=str(folder))
        os.environ[VARIABLE] = json.dumps(settings)
        with (folder / "log.txt").open("w") as log, redirect_stdout(log):
            name, device = TRAINER_OF.get(method, TRAINER_OF["jstabl"]), torch.device(self.given.device)
            trainer = get_trainer_from_args(str(dataset_id), "3d_fullres", "all", name, CPU_PLANS, device=device)
            shared = folder.parents[1] / "jstabl" / str(settings["seed"]) / "shared.pth"
            rests = method in ADAPTATIONS and getattr(trainer.settings, method).start >= _SHARED_EPOCHS / _EPOCHS
            if rests and shared.exists():
                os.environ[VARIABLE] = json.dumps(trainer.settings.to_block())
                trainer.load_checkpoint(str(shared))
            end_epoch = trainer.on_epoch_end

            def end_and_keep() -> None:
                end_epoch()
                if method == "jstabl" and trainer.current_epoch == _SHARED_EPOCHS:
                    shutil.copy(Path(trainer.output_folder) / "checkpoint_latest.pth", folder / shared.name)

            trainer.on_epoch_end, trainer.logger.plot_progress_png = end_and_keep, lambda _: None
            trainer.run_training()

    def on_controls(self, engine: Engine, raw: Path) -> dict[str, float]:
        scores = []
        for name, case in read_dataset(raw / "dataset.json").joint.cases.items():
            if case.test and case.source.startswith("neuromorphometrics"):
                scan, truth = self.benchmark.test_case(name, raw)
                labels = engine.predict(scan, name).labels()
                scores += [dice(labels == each, truth == each) for each in _TISSUES]
        return {"controls": mean(scores)}

    def on_patients(self, engine: Engine, folder: Path) -> dict[str, float]:
        dataset, scores = self.benchmark.dataset, []
        regions = {name: [dataset.labels[each] for each in parts] for name, parts in dataset.joint.regions.items()}
        for case in self.benchmark.test_cases("brats2018"):
            scan, truth = self.benchmark.test_case(case)
            tissue, lesion = self.benchmark.samseg(case, scan.grid), truth > 0
            maps = {
                name: engine.predict(each, case).labels()
                for name, each in (("patients", scan), ("from the T1", replace(scan, images={0: scan.images[0]})))
            }
            own = {name: mean(dice_outside(each, tissue, lesion, _TISSUES)) for name, each in maps.items()}
            for name, labels in (regions | {"enhancing": [dataset.labels["enhancing"]]}).items():
                own[name] = dice(np.isin(maps["patients"], labels), np.isin(truth, labels))
            scores.append(own)
            maps["reference"] = np.where(lesion, truth, tissue)
            draw_slices(folder / f"{case}.png", scan.images[0], maps, scan.grid, dataset.class_names, lesion)
        return {name: mean(each[name] for each in scores) for name in scores[0]}

    @cached_property
    def displaced(self) -> list[tuple[Scan, np.ndarray, np.ndarray]]:
        """Each test control twice with a displacing tumour: the scan, its true tissue, and where that is scored."""
        if not (path := self.work / "displaced.pickle").exists():
            cases = []
            for seed, case in enumerate(2 * self.benchmark.test_cases("neuromorphometrics")):
                scan, truth, tumour = as_patient(*self.benchmark.test_case(case), seed)
                near = ndimage.distance_transform_edt(~tumour, scan.grid.spacing_mm) <= _NEAR_MM
                cases.append((scan, truth, near & ~tumour))
            path.write_bytes(pickle.dumps(cases))
        return pickle.loads(path.read_bytes())

    def near_tumours(self, engine: Engine) -> dict[str, float]:
        """With the cases' voxels pooled, over the tissues that have at least 1% of them."""
        ours = np.concatenate([engine.predict(scan, "displaced").labels()[near] for scan, _, near in self.displaced])
        true = np.concatenate([truth[near] for _, truth, near in self.displaced])
        scores = (dice(ours == each, true == each) for each in _TISSUES if np.mean(true == each) >= 0.01)
        return {"near a tumour": mean(scores)}

    def at_prediction(self, engine: Engine) -> Iterator[tuple[str, dict[str, float]]]:
        for name, settings in AT_PREDICTION.items():
            os.environ[VARIABLE], start = json.dumps({"meta": settings}), time.process_time()
            yield name, self.near_tumours(engine) | {"seconds": time.process_time() - start}
        del os.environ[VARIABLE]

    def tables(self) -> Iterator[str]:
        for group in _METHODS:
            folder = self.work / "rows" / group
            paths = sorted(folder.glob("*/*/result.json"))
            if rows := {str(path.parent.relative_to(folder)): read_json(path) for path in paths}:
                yield markdown(group, rows)
            for path in sorted(folder.glob("*/*/at_prediction.json")):
                ways = read_json(path)
                for name, each in ways.items():
                    score, times = 100 * each["near a tumour"], each["seconds"] / ways["unadapted"]["seconds"]
                    yield f"meta/{path.parent.name}, {name}: {score:.1f} near a tumour, in {times:.1f} times the time"


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--rows", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument("--steps", type=count, default=400)
    parser.add_argument("--spacing", type=float, default=3, metavar="MM")
    parser.add_argument("--patch", type=count, default=32, metavar="VOXELS")
    parser.add_argument("--settings", type=json.loads, default={})
    parser.add_argument("--tag", default="")
    parser.add_argument("-device", default="cpu")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    comparison = Comparison(Benchmark(given.data.absolute(), Workspace(given.work.absolute())), given)
    for pattern in given.rows:
        if not (rows := [row for row in ROWS if fnmatch(row, pattern)]):
            parser.error(f"No row is like {pattern}. The rows are {', '.join(ROWS)}.")
        for row in rows:
            comparison.run(row)
    print(*comparison.tables(), sep="\n")


if __name__ == "__main__":
    main()

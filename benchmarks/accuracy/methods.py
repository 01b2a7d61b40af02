"""Every method in its paper's setting and on top of our default, on a real shift and on one with known truth.

A row is SHIFT/SETTING/METHOD/SEED, and --rows takes patterns such as 'real/paper/*'. WORK receives a row's model,
scores and pictures, and a row that it holds is not run again: to try other sizes or --settings, give the rows a --tag.
A method that rests at first goes on from the plain row's checkpoint, if that was trained alike.
"""

import hashlib
import json
import math
import os
import shutil
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass, replace
from fnmatch import fnmatch
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from benchmarks.accuracy import known_shift
from benchmarks.accuracy.simulated_patient import simulate_patient
from benchmarks.shared.cases import find_test_cases
from benchmarks.shared.console import add_folders, print_scores
from benchmarks.shared.glioma_dataset import DATASET_ID, GliomaDataset
from benchmarks.shared.models import TRAINER_OF, build_trainer, open_model
from benchmarks.shared.pictures import draw_maps
from benchmarks.shared.scores import LABELS, TISSUES, TUMOUR_REGIONS, Scores, average, lesion_mask, score
from nnunet_joint.cli.console import count
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.metrics import mean
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import CPU_PLANS, Workspace
from nnunet_joint.support.files import read_json, write_json, written_atomically

_EPOCHS = 10
_SHARED_EPOCHS = 3
_NEAR_MM = 10
_PSEUDO_HEALTHY_ID = 502
# The rows `labelled`, `pseudo_healthy` and `objective` are plain jSTABL but for their dataset or settings.
_OWN_DATASET = {"labelled": known_shift.LABELLED_ID, "pseudo_healthy": _PSEUDO_HEALTHY_ID}
_OWN_SETTINGS = {"objective": {"objective": "paper"}}
_FURTHER_METHODS = {
    "real/paper": ("meta", "pseudo_healthy", "objective"),
    "real/default": ("pipeline", "highres", "meta"),
    "known/paper": ("labelled",),
    "known/default": ("labelled",),
}
ROWS = [
    f"{group}/{each}"
    for group, further in _FURTHER_METHODS.items()
    for each in ("jstabl/0", "jstabl/1", *(f"{name}/0" for name in (*ADAPTATIONS, *further)))
]
_ANCHORED = {"adaptation_steps": 6, "ring": 3, "anchor": True}
_META_AT_PREDICTION = {
    "unadapted": {"adaptation_steps": 0},
    "as published": {"adaptation_steps": 6},
    "ring": {"adaptation_steps": 6, "ring": 3},
    "ring, anchor": _ANCHORED,
    "ring, anchor, ten times the rate": _ANCHORED | {"adaptation_rate": 1e-3},
    "ring, anchor, SGD": _ANCHORED | {"adaptation_optimiser": "sgd", "adaptation_rate": 0.05},
}


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data", "work")
    parser.add_argument("--rows", nargs="*", default=["*"], metavar="PATTERN")
    parser.add_argument("--steps", type=count, default=400)
    parser.add_argument("--spacing", type=float, default=3, metavar="MM")
    parser.add_argument("--patch", type=count, default=32, metavar="VOXELS")
    parser.add_argument("--settings", type=json.loads, default={}, metavar="JSON")
    parser.add_argument("--tag", default="")
    parser.add_argument("-device", default="cpu")


def run(arguments: Namespace) -> None:
    for pattern in arguments.rows:
        if not any(fnmatch(row, pattern) for row in ROWS):
            raise InputError(f"No row is like {pattern}. The rows are {', '.join(ROWS)}.")
    comparison = Comparison(GliomaDataset(arguments.data, Workspace(arguments.work)), arguments)
    for pattern in arguments.rows:
        for row in ROWS:
            if fnmatch(row, pattern):
                comparison.run_row(row)
    for group in _FURTHER_METHODS:
        _print_group(group, arguments.work / "rows" / group)


def name_shared_checkpoint(arguments: Namespace) -> str:
    """By all that shapes a run while its adaptation rests, so that no row goes on from another kind of run."""
    common = {name: value for name, value in arguments.settings.items() if name not in ADAPTATIONS}
    shaping = json.dumps([arguments.steps, float(arguments.spacing), arguments.patch, common], sort_keys=True)
    return f"shared_{hashlib.sha256(shaping.encode()).hexdigest()[:12]}.pth"


@dataclass(frozen=True)
class Comparison:
    dataset: GliomaDataset
    arguments: Namespace

    def run_row(self, row: str) -> None:
        shift, setting, method, seed = row.split("/")
        folder = self.arguments.work / "rows" / f"{row}{self.arguments.tag}"
        if (folder / "result.json").exists():
            return
        dataset_id = _OWN_DATASET.get(method, DATASET_ID if shift == "real" else known_shift.UNLABELLED_ID)
        raw = self._prepare(dataset_id)
        settings = {
            "num_epochs": _EPOCHS,
            "num_iterations_per_epoch": math.ceil(self.arguments.steps / _EPOCHS),
            "num_val_iterations_per_epoch": 1,
            "seed": int(seed),
            "additions": setting == "default",
            **_OWN_SETTINGS.get(method, {}),
            **self.arguments.settings,
        }
        if not any(folder.glob("*/*/*/checkpoint_final.pth")):
            self._train(dataset_id, method, settings, folder)
        os.environ.pop(VARIABLE, None)

        engine = Engine(open_model(next(folder.glob("*/*/fold_all")).parent), "cpu")
        scores = {"controls": _score_controls(engine, raw)}
        if shift == "real":
            scores |= self._score_patients(engine, folder)
            scores["near a tumour"] = self._score_near_tumours(engine)
        if method == "meta":
            write_json(folder / "at_prediction.json", self._adapt_at_prediction(engine))
        write_json(folder / "result.json", scores)
        print(row, json.dumps({name: round(100 * value, 1) for name, value in scores.items()}))

    def _prepare(self, dataset_id: int) -> Path:
        """Convert and plan. Returns the raw dataset."""
        workspace = self.dataset.workspace
        spacing_mm = self.arguments.spacing
        if dataset_id in (DATASET_ID, _PSEUDO_HEALTHY_ID):
            self.dataset.convert()
        else:
            known_shift.convert(workspace, self.dataset.data, dataset_id)
        if not self.dataset.is_planned(dataset_id):
            if dataset_id == _PSEUDO_HEALTHY_ID:
                copy = self.dataset.raw.with_name(f"Dataset{dataset_id}_Pseudo")
                if not copy.exists():
                    with written_atomically(copy) as temporary:
                        shutil.copytree(self.dataset.raw, temporary)
                workspace.run("nnUNetJoint_pseudo_healthy", "-d", dataset_id)
            workspace.plan_for_cpu(dataset_id, spacing_mm)
        (path,) = workspace.folder.glob(f"nnUNet_preprocessed/Dataset{dataset_id}_*/{CPU_PLANS}.json")
        plans = read_json(path)
        configuration = plans["configurations"]["3d_fullres"]
        if not np.allclose(configuration["spacing"], spacing_mm):
            planned_mm = configuration["spacing"][0]
            raise InputError(f"{path} is for {planned_mm:g} mm. Give another WORK for --spacing {spacing_mm:g}.")
        configuration["patch_size"] = [self.arguments.patch] * 3
        write_json(path, plans)
        return workspace.folder / "nnUNet_raw" / path.parent.name

    def _train(self, dataset_id: int, method: str, settings: Mapping[str, Any], folder: Path) -> None:
        """As nnUNetv2_train does, but for its last validation, which would predict every training case."""
        folder.mkdir(parents=True, exist_ok=True)
        os.environ.update(self.dataset.workspace.variables, nnUNet_results=str(folder))
        os.environ[VARIABLE] = json.dumps(settings)
        shared = folder.parents[1] / "jstabl" / str(settings["seed"]) / name_shared_checkpoint(self.arguments)
        with (folder / "log.txt").open("w") as log, redirect_stdout(log):
            name = TRAINER_OF.get(method, TRAINER_OF["jstabl"])
            trainer = build_trainer(dataset_id, name, CPU_PLANS, self.arguments.device)
            rests = method in ADAPTATIONS and getattr(trainer.settings, method).start >= _SHARED_EPOCHS / _EPOCHS
            if rests and shared.exists():
                os.environ[VARIABLE] = json.dumps(trainer.settings.to_block())
                trainer.load_checkpoint(str(shared))
            end_epoch = trainer.on_epoch_end

            def end_epoch_and_share() -> None:
                end_epoch()
                if method == "jstabl" and trainer.current_epoch == _SHARED_EPOCHS:
                    shutil.copy(Path(trainer.output_folder) / "checkpoint_latest.pth", folder / shared.name)

            trainer.on_epoch_end = end_epoch_and_share
            trainer.logger.plot_progress_png = lambda _: None
            trainer.run_training()

    def _score_patients(self, engine: Engine, folder: Path) -> Scores:
        """It draws them too."""
        rows = []
        for case in self.dataset.patients:
            scan, reference = case.read()
            from_all = engine.predict(scan, case.name).labels()
            from_t1 = engine.predict(replace(scan, images={0: scan.images[0]}), case.name).labels()
            scores = score(from_all, reference)
            tissue = {"patients": scores["tissue"], "from the T1": score(from_t1, reference)["tissue"]}
            rows.append(tissue | {region: scores[region] for region in TUMOUR_REGIONS})
            maps = {"reference": reference, "from all": from_all, "from the T1": from_t1}
            draw_maps(folder / f"{case.name}.png", scan, maps)
        return average(rows)

    @cached_property
    def _simulated_patients(self) -> list[tuple[Scan, np.ndarray, np.ndarray]]:
        """Each test control twice with a displacing tumour: the scan, its reference, and where that is scored."""
        patients = []
        for seed in range(2 * len(self.dataset.controls)):
            scan, reference = simulate_patient(self.dataset, seed)
            tumour = lesion_mask(reference)
            near = ndimage.distance_transform_edt(~tumour, scan.grid.spacing_mm) <= _NEAR_MM
            patients.append((scan, reference, near & ~tumour))
        return patients

    def _score_near_tumours(self, engine: Engine) -> float:
        """With the cases' voxels pooled, over the tissues that have at least 1% of them."""
        patients = self._simulated_patients
        predicted = np.concatenate([engine.predict(scan, "displaced").labels()[near] for scan, _, near in patients])
        true = np.concatenate([reference[near] for _, reference, near in patients])
        scores = score(predicted, true)
        return mean(scores[name] for name in TISSUES if np.mean(true == LABELS[name]) >= 0.01)

    def _adapt_at_prediction(self, engine: Engine) -> dict[str, dict[str, float]]:
        ways = {}
        for name, settings in _META_AT_PREDICTION.items():
            os.environ[VARIABLE] = json.dumps({"meta": settings})
            start = time.process_time()
            near = self._score_near_tumours(engine)
            ways[name] = {"near a tumour": near, "seconds": time.process_time() - start}
        del os.environ[VARIABLE]
        return ways


def _score_controls(engine: Engine, raw: Path) -> float:
    scores = []
    for case in find_test_cases(raw, "neuromorphometrics"):
        scan, reference = case.read()
        scores.append(score(engine.predict(scan, case.name).labels(), reference))
    return average(scores)["tissue"]


def _print_group(group: str, folder: Path) -> None:
    rows = {str(path.parent.relative_to(folder)): read_json(path) for path in sorted(folder.glob("*/*/result.json"))}
    if rows:
        print_scores(group, rows)
    for path in sorted(folder.glob("*/*/at_prediction.json")):
        ways = read_json(path)
        for name, way in ways.items():
            near = 100 * way["near a tumour"]
            times = way["seconds"] / ways["unadapted"]["seconds"]
            print(f"meta/{path.parent.name}, {name}: {near:.1f} near a tumour, in {times:.1f} times the time")

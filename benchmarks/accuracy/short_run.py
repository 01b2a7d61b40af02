"""The manual's short run, through the installed commands. `accuracy methods` has the other methods.

DATA holds oasis/{train,test}, brats2018_2mm/{train,test,test_samseg} and head_label_maps. WORK receives the models,
predictions, scores and a picture of each patient. A row that WORK holds already is not run again.
"""

import json
import math
import shutil
import time
from argparse import ArgumentParser, Namespace
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.shared.cases import find_files
from benchmarks.shared.console import add_folders, print_scores
from benchmarks.shared.glioma_dataset import DATASET_ID, GliomaDataset
from benchmarks.shared.pictures import draw_maps
from benchmarks.shared.scores import TISSUES, Scores, average, score
from nnunet_joint.brain.classes import MODALITIES
from nnunet_joint.inference.model_folder import takes_any_modality
from nnunet_joint.io.formats import read_image
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.io.nifti import write_image
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import CPU_PLANS, Workspace
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json, write_json, written_atomically

_LABEL_MAPS_ID = 504
_SPACING_MM = 2
_SCHEDULE = {"num_epochs": 10, "num_iterations_per_epoch": 100}
_FEWER_MODALITIES = {"T1+FLAIR": ("T1", "FLAIR")} | {name: (name,) for name in MODALITIES}
_TABLES = ("headline", "tissue from", "whole tumour from", "controls", "patients")


@dataclass(frozen=True)
class Row:
    trainer: str
    settings: Mapping[str, object] = field(default_factory=dict)
    variables: Mapping[str, str] = field(default_factory=dict)
    dataset_id: int = DATASET_ID
    plans: str = CPU_PLANS


ROWS = {
    "jstabl": Row("nnUNetTrainerJSTABL"),
    "pipeline": Row("nnUNetTrainerJointPipeline"),
    "label_maps": Row("nnUNetTrainerJSTABL", dataset_id=_LABEL_MAPS_ID),
    "stock": Row(
        "nnUNetTrainerStockShort",
        variables={"nnUNet_extTrainer": str(Path(__file__).absolute().parent / "trainers"), "nnUNet_n_proc_DA": "0"},
    ),
}


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data", "work")
    parser.add_argument("--rows", nargs="*", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-device", default="cpu")


def run(arguments: Namespace) -> None:
    find_files(arguments.data, "brats2018_2mm/test_samseg")  # Rather than miss it after the training.
    dataset = GliomaDataset(arguments.data, Workspace(arguments.work))
    dataset.convert()
    for name in arguments.rows:
        row = ROWS[name]
        if row.dataset_id == _LABEL_MAPS_ID:
            dataset.convert(_LABEL_MAPS_ID, "Maps", "--source", "label_maps", dataset.data / "head_label_maps")
        if not dataset.is_planned(row.dataset_id):
            dataset.workspace.plan_for_cpu(row.dataset_id, _SPACING_MM)
        run_row(dataset, name, row, arguments.seed, arguments.device)
    results = {path.parent.name: read_json(path) for path in sorted(arguments.work.glob("*/result.json"))}
    if not results:
        return
    for table in _TABLES:
        print_scores(f"Dice: {table}", {name: result[table] for name, result in results.items()})
    for name, result in results.items():
        print(f"{name}: nnUNetv2_train took {result['minutes']:.1f} minutes on {result['cores']} core(s)")


def run_row(dataset: GliomaDataset, name: str, row: Row, seed: int, device: str) -> Path:
    """Train, predict and score, unless that is done. Returns the file of the result."""
    workspace = dataset.workspace
    folder = workspace.folder / f"{name}, seed {seed}"
    result = folder / "result.json"
    if result.exists():
        return result
    variables = {**row.variables, "nnUNet_results": str(folder / "model")}
    settings = {VARIABLE: json.dumps({**_SCHEDULE, "seed": seed, **row.settings})}
    start = time.monotonic()
    workspace.train(row.dataset_id, row.trainer, device, row.plans, **variables, **settings)
    minutes = (time.monotonic() - start) / 60

    scans = _write_test_scans(dataset)
    plans = read_json(next(folder.glob("model/*/*/plans.json")))
    if "joint" in plans and not takes_any_modality(plans):
        lacking = [f"*-{subset}_*" for subset, kept in _FEWER_MODALITIES.items() if "T1" not in kept]
        scans = shutil.copytree(scans, folder / "scans", ignore=shutil.ignore_patterns(*lacking))
    workspace.predict(row.dataset_id, row.trainer, device, scans, folder / "predictions", row.plans, **variables)
    write_json(result, {"minutes": minutes, "cores": usable_cores(), **score_row(dataset, folder)})
    return result


def _write_test_scans(dataset: GliomaDataset) -> Path:
    """The test cases, and the patients again with fewer modalities: blank, as stock nnU-Net needs every file."""
    scans = dataset.workspace.folder / "test_scans"
    if scans.exists():
        return scans
    with written_atomically(scans) as folder:
        shutil.copytree(dataset.raw / "imagesTs", folder)
        for case in dataset.patients:
            for channel, modality in enumerate(MODALITIES):
                voxels, grid = read_image(case.scans[modality])
                for subset, kept in _FEWER_MODALITIES.items():
                    write_image(
                        folder / f"{case.name}-{subset}_{channel:04d}.nii.gz", voxels * (modality in kept), grid
                    )
    return scans


def score_row(dataset: GliomaDataset, folder: Path) -> dict[str, Scores]:
    """Each of the tables' rows, from the predictions in a row's folder. It draws the patients too."""
    predictions = folder / "predictions"
    controls = average(case.score_prediction(predictions) for case in dataset.controls)
    scores = defaultdict(list)
    for case in dataset.patients:
        scan, reference = case.read()
        maps = {"SAMSEG and tumour labels": reference}
        names = {"all": case.name} | {subset: f"{case.name}-{subset}" for subset in _FEWER_MODALITIES}
        for subset, name in names.items():
            path = predictions / f"{name}.nii.gz"
            if path.exists():
                labels = read_labels_onto(path, scan.grid)
                maps[f"from {subset}"] = labels
                scores[subset].append(score(labels, reference))
        draw_maps(folder / f"{case.name}.png", scan, maps)
    patients = average(scores["all"])
    unscored = {"tissue": math.nan, "whole_tumour": math.nan}
    fewer = {subset: average(scores.get(subset, [unscored])) for subset in _FEWER_MODALITIES}
    return {
        "headline": {
            "controls": controls["tissue"],
            "tissue on patients": patients["tissue"],
            "its worst class": min(patients[name] for name in TISSUES),
            "whole tumour": patients["whole_tumour"],
            "core": patients["tumour_core"],
            "enhancing": patients["enhancing"],
        },
        "tissue from": {subset: each["tissue"] for subset, each in fewer.items()},
        "whole tumour from": {subset: each["whole_tumour"] for subset, each in fewer.items()},
        "controls": {name: controls[name] for name in TISSUES},
        "patients": {name: patients[name] for name in TISSUES},
    }

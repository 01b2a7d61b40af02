"""The README's short run, through the installed commands. comparison.py has the other methods.

    python benchmarks/accuracy.py DATA WORK [--rows jstabl pipeline ...] [--seed 0]

DATA holds oasis/{train,test}, brats2018_2mm/{train,test,test_samseg} and head_label_maps. WORK receives the models,
predictions, scores and a picture of each patient. A row that WORK holds already is not run again.
"""

import argparse
import json
import shutil
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_joint.brain.classes import FREESURFER, MODALITIES
from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.cli.console import command
from nnunet_joint.dataset.description import JointDataset, read_dataset
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.inference.model_folder import takes_any_modality
from nnunet_joint.io.formats import read_image, read_labels
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.io.nifti import write_image
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.reports.pictures import draw_slices
from nnunet_joint.selftest.workspace import CPU_PLANS, Workspace
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json, write_json, written_atomically

DATASET_ID, LABEL_MAPS_ID = 501, 504
SHORT_RUN = {"num_epochs": 10, "num_iterations_per_epoch": 100}
FEWER_MODALITIES = {"T1+FLAIR": ("T1", "FLAIR")} | {name: (name,) for name in MODALITIES}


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
    "label_maps": Row("nnUNetTrainerJSTABL", dataset_id=LABEL_MAPS_ID),
    "stock": Row(
        "nnUNetTrainerStockShort",
        variables={"nnUNet_extTrainer": str(Path(__file__).absolute().parent / "trainers"), "nnUNet_n_proc_DA": "0"},
    ),
}


@dataclass(frozen=True)
class Benchmark:
    data: Path
    workspace: Workspace

    @property
    def raw(self) -> Path:
        return self.workspace.folder / "nnUNet_raw" / f"Dataset{DATASET_ID}_Glioma"

    @property
    def scans(self) -> Path:
        return self.workspace.folder / "test_scans"

    @property
    def dataset(self) -> JointDataset:
        return read_dataset(self.raw / "dataset.json")

    def test_cases(self, source: str) -> list[str]:
        return [name for name, case in self.dataset.joint.cases.items() if case.test and case.source == source]

    def test_case(self, case: str, folder: Path | None = None) -> tuple[Scan, np.ndarray]:
        """With its labels, from this raw dataset or another."""
        folder = folder or self.raw
        scan = read_scan({int(path.name[-11:-7]): path for path in sorted(folder.glob(f"imagesTs/{case}_????.nii.gz"))})
        return scan, read_labels_onto(folder / "labelsTs" / f"{case}.nii.gz", scan.grid)

    def samseg(self, case: str, grid: Grid) -> np.ndarray:
        """A test patient's model-labelled tissue, in our classes."""
        path = self.data / "brats2018_2mm" / "test_samseg" / f"{case.removeprefix('brats2018_')}.nii.gz"
        labels = read_labels_onto(path, grid)
        return np.select([np.isin(labels, values) for values in FREESURFER.values()], self.dataset.labels_of("tissue"))

    def prepare(self) -> None:
        if not self.raw.exists():
            self.convert(DATASET_ID, "Glioma")
        if not self.scans.exists():
            self.workspace.plan_for_cpu(DATASET_ID, 2)
            with written_atomically(self.scans) as folder:
                self._write_test_scans(folder)

    def convert(self, dataset_id: int, name: str, *further: object) -> None:
        sources: list[object] = []
        for flag, part in (("--source", "train"), ("--test-source", "test")):
            sources += [flag, "neuromorphometrics", self.data / "oasis" / part]
            sources += [flag, "brats2018", self.data / "brats2018_2mm" / part]
        self.workspace.run("nnUNetJoint_convert", "-d", dataset_id, "--name", name, *sources, *further)

    def prepare_label_maps(self) -> None:
        name = f"Dataset{LABEL_MAPS_ID}_Maps"
        if not self.raw.with_name(name).exists():
            self.convert(LABEL_MAPS_ID, "Maps", "--source", "label_maps", self.data / "head_label_maps")
        if not (self.workspace.folder / "nnUNet_preprocessed" / name / "gt_segmentations").exists():
            self.workspace.plan_for_cpu(LABEL_MAPS_ID, 2)

    def _write_test_scans(self, folder: Path) -> None:
        """The test cases, and the patients again with fewer modalities: blank, as stock nnU-Net needs every file."""
        shutil.copytree(self.raw / "imagesTs", folder)
        for case in self.test_cases("brats2018"):
            for channel, modality in enumerate(self.dataset.channels):
                voxels, grid = read_image(folder / f"{case}_{channel:04d}.nii.gz")
                for subset, kept in FEWER_MODALITIES.items():
                    write_image(folder / f"{case}-{subset}_{channel:04d}.nii.gz", voxels * (modality in kept), grid)

    def run(self, row: Row, seed: int, device: str, folder: Path) -> None:
        if row.dataset_id == LABEL_MAPS_ID:
            self.prepare_label_maps()
        variables = {**row.variables, "nnUNet_results": str(folder / "model")}
        settings = json.dumps({**SHORT_RUN, "seed": seed, **row.settings})
        start = time.monotonic()
        self.workspace.train(row.dataset_id, row.trainer, device, row.plans, **variables, **{VARIABLE: settings})
        minutes = (time.monotonic() - start) / 60
        scans, plans = self.scans, read_json(next(folder.glob("model/*/*/plans.json")))
        if "joint" in plans and not takes_any_modality(plans):
            lacking = [f"*-{subset}_*" for subset, kept in FEWER_MODALITIES.items() if "T1" not in kept]
            scans = shutil.copytree(scans, folder / "scans", ignore=shutil.ignore_patterns(*lacking))
        self.workspace.predict(
            row.dataset_id, row.trainer, device, scans, folder / "predictions", row.plans, **variables
        )
        self.workspace.run("nnUNetJoint_evaluate", "-i", folder / "predictions", "-r", self.raw / "labelsTs")
        write_json(folder / "result.json", {"minutes": minutes, "cores": usable_cores(), **self._score(folder)})

    def _score(self, folder: Path) -> dict[str, Any]:
        dataset, predictions = self.dataset, folder / "predictions"
        evaluated = {
            row["name"]: row["dice"] for row in read_json(predictions / "scores.json")["mean"] if row["annotated"]
        }
        tissue: dict[str, list[list[float]]] = {}
        tumour: dict[str, list[float]] = {}
        for case in self.test_cases("brats2018"):
            reference, grid = read_labels(self.raw / "labelsTs" / f"{case}.nii.gz")
            grouped, lesion = self.samseg(case, grid), reference > 0
            maps = {"SAMSEG and tumour labels": np.where(lesion, reference, grouped)}
            tumour_labels = [dataset.labels[name] for name in dataset.joint.regions["whole_tumour"]]
            for subset, name in {"all": case, **{each: f"{case}-{each}" for each in FEWER_MODALITIES}}.items():
                if not (predictions / f"{name}.nii.gz").exists():
                    continue
                maps[f"from {subset}"] = prediction = read_labels_onto(predictions / f"{name}.nii.gz", grid)
                tissue.setdefault(subset, []).append(
                    dice_outside(prediction, grouped, lesion, dataset.labels_of("tissue"))
                )
                tumour.setdefault(subset, []).append(dice(np.isin(prediction, tumour_labels), lesion))
            t1, _ = read_image(self.scans / f"{case}_0000.nii.gz")
            draw_slices(folder / f"{case}.png", t1, maps, grid, list(dataset.joint.classes), lesion)
        by_class = dict(zip(FREESURFER, map(mean, zip(*tissue["all"], strict=True)), strict=True))
        return {
            "headline": {
                "controls": mean(evaluated[name] for name in FREESURFER),
                "tissue on patients": mean(by_class.values()),
                "its worst class": min(by_class.values()),
                "whole tumour": mean(tumour["all"]),
                "core": evaluated["tumour_core"],
                "enhancing": evaluated["enhancing"],
            },
            "tissue from": {subset: mean(np.ravel(tissue.get(subset, []))) for subset in FEWER_MODALITIES},
            "whole tumour from": {subset: mean(tumour.get(subset, [])) for subset in FEWER_MODALITIES},
            "controls": {name: evaluated[name] for name in FREESURFER},
            "patients": by_class,
        }


def markdown(title: str, rows: Mapping[str, Mapping[str, float]]) -> str:
    columns = list(next(iter(rows.values())))
    lines = [[title, *columns], ["---"] * (len(columns) + 1)]
    lines += [[name, *(f"{100 * row[column]:.1f}" for column in columns)] for name, row in rows.items()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines) + "\n"


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--rows", nargs="*", choices=ROWS, default=list(ROWS))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("-device", default="cpu")
    arguments = parser.parse_args()
    if not (samseg := arguments.data / "brats2018_2mm" / "test_samseg").is_dir():
        raise InputError(f"{samseg} does not exist. See documentation/accuracy.md for what the data folder holds.")
    arguments.work.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(arguments.data, Workspace(arguments.work))
    benchmark.prepare()
    for name in arguments.rows:
        folder = arguments.work / f"{name}, seed {arguments.seed}"
        if not (folder / "result.json").exists():
            benchmark.run(ROWS[name], arguments.seed, arguments.device, folder)
    results = {path.parent.name: read_json(path) for path in sorted(arguments.work.glob("*/result.json"))}
    for part in ("headline", "tissue from", "whole tumour from", "controls", "patients") if results else ():
        print(markdown(f"Dice: {part}", {name: result[part] for name, result in results.items()}))
    for name, result in results.items():
        print(f"{name}: nnUNetv2_train took {result['minutes']:.1f} minutes on {result['cores']} core(s)")


if __name__ == "__main__":
    main()

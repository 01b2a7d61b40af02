"""The figures of the model card, through nnUNetJoint_predict.

DATA holds the folders that documentation/accuracy.md lists. The part `speed` needs run_samseg on the PATH.
"""

import csv
import json
import shutil
import tempfile
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.accuracy.short_run import Row, run_row
from benchmarks.shared.cases import (
    SUBSETS,
    Case,
    add_samseg,
    find_controls,
    find_gliomas,
    find_healthy_heads,
    find_ward_visits,
)
from benchmarks.shared.console import add_folders, add_parts, print_scores
from benchmarks.shared.glioma_dataset import DATASET_ID, GliomaDataset
from benchmarks.shared.scores import TISSUES, TUMOUR_REGIONS, average, describe_false_tumours, score
from benchmarks.shared.timing import time_command
from benchmarks.shared.transforms import has_transform, read_from_flair
from nnunet_joint import starter
from nnunet_joint.brain.classes import MODALITIES
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.metrics import dice, mean
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.selftest.workspace import Workspace, installed
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json
from nnunet_joint.support.tables import write_table

_PARTS = ("controls", "structures", "patients", "final", "sclerosis", "healthy", "ward", "between_visits")
# Neuromorphometrics' values, the left before the right. It has no corpus callosum, choroid plexus or outer fluid.
_PAIRED: dict[str, tuple[Any, Any]] = {
    "cerebral_white_matter": (45, 44),
    "cerebral_cortex": (range(101, 208, 2), range(100, 207, 2)),
    "lateral_ventricle": (52, 51),
    "inferior_lateral_ventricle": (50, 49),
    "cerebellar_white_matter": (41, 40),
    "cerebellar_cortex": (39, 38),
    "thalamus": (60, 59),
    "caudate": (37, 36),
    "putamen": (58, 57),
    "pallidum": (56, 55),
    "hippocampus": (48, 47),
    "amygdala": (32, 31),
    "accumbens": (30, 23),
    "ventral_diencephalon": (62, 61),
}
_STRUCTURES = {
    f"{side}_{name}": values
    for name, pair in _PAIRED.items()
    for side, values in zip(("left", "right"), pair, strict=True)
} | {"third_ventricle": 4, "fourth_ventricle": 11, "brain_stem": 35}


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data", "work")
    add_parts(parser, (*_PARTS, "speed", "fine_tuning"))
    parser.add_argument("-m", type=Path, default=starter.MODEL, metavar="MODEL")


def run(arguments: Namespace) -> None:
    parts = Parts(arguments.data, Workspace(arguments.work), arguments.m)
    for part in arguments.parts:
        getattr(parts, part)()


@dataclass(frozen=True)
class Parts:
    data: Path
    workspace: Workspace
    model: Path

    def controls(self) -> None:
        cases = find_controls(self.data, "*")
        folder = self._predict("controls", cases)
        scores = average(case.score_prediction(folder) for case in cases)
        row = {"mean": scores["tissue"]} | {name: scores[name] for name in TISSUES}
        print_scores(f"{len(cases)} controls", {"Dice": row})

    def structures(self) -> None:
        cases = find_controls(self.data, "test")
        folder = self._predict("structures", cases, grouping="structures")
        ours = read_json(folder / "dataset.json")["labels"]
        rows = []
        for case in cases:
            labels, grid = case.read_prediction(folder)
            (path,) = case.references
            true = read_labels_onto(path, grid)
            rows.append({name: dice(labels == ours[name], np.isin(true, each)) for name, each in _STRUCTURES.items()})
        scores = average(rows)
        print(", ".join(f"{name} {100 * value:.0f}" for name, value in scores.items()))
        print(f"Mean of {len(scores)} structures: {100 * mean(scores.values()):.1f}")

    def patients(self) -> None:
        cases = [add_samseg(case, self.data) for case in find_gliomas(self.data, "brats2018_2mm/test")]
        folder = self._predict("patients", [case.keep(subset) for case in cases for subset in SUBSETS])
        for subset in SUBSETS:
            scores = average(case.keep(subset).score_prediction(folder) for case in cases)
            tissue, tumour = 100 * scores["tissue"], 100 * scores["whole_tumour"]
            print(f"Patients from {subset}: tissue {tissue:.1f}, whole tumour {tumour:.1f}")

    def final(self) -> None:
        cases = find_gliomas(self.data, "brats2018_more_2mm/final")
        subsets = ("all", "FLAIR")
        folder = self._predict("final", [case.keep(subset) for case in cases for subset in subsets])
        for subset in subsets:
            rows = [case.keep(subset).score_prediction(folder) for case in cases]
            for region in TUMOUR_REGIONS:
                scores = [100 * row[region] for row in rows]
                print(f"{region} on final from {subset}: {mean(scores):.1f}, at worst {min(scores):.0f}")

    def sclerosis(self) -> None:
        visit = self.data / "mslesseg_2mm" / "P18" / "T1"
        case = Case("P18", {modality: visit / f"P18_T1_{modality}.nii.gz" for modality in ("T1", "FLAIR")})
        folder = self._predict("sclerosis", [case])
        labels, grid = case.read_prediction(folder)
        predicted = labels == read_json(folder / "dataset.json")["labels"]["white_matter_lesion"]
        true = read_labels_onto(visit / "P18_T1_MASK.nii.gz", grid) > 0
        print(f"Lesions of the held-out MS patient: {100 * dice(predicted, true):.1f}")
        _print_false_tumours(folder, [case])

    def healthy(self) -> None:
        heads = find_healthy_heads(self.data)
        _print_false_tumours(self._predict("healthy", heads), heads)

    def ward(self) -> None:
        visits = list(find_ward_visits(self.data).values())
        alone = [visit.keep(modality) for visit in visits for modality in visit.scans if modality != "T1"]
        folder = self._predict("ward", visits + alone)
        _print_false_tumours(folder, visits)
        _print_false_tumours(folder, alone)
        for modality in ("T2", "FLAIR"):
            scores = []
            for visit in visits:
                t1, other = visit.scans["T1"], visit.scans.get(modality)
                if other and has_transform(other) and has_transform(t1):
                    from_all, t1_grid = visit.read_prediction(folder)
                    labels, grid = visit.keep(modality).read_prediction(folder)
                    affine = read_from_flair(t1) @ np.linalg.inv(read_from_flair(other)) @ grid.affine
                    moved = resample(labels, Grid(grid.shape, affine), t1_grid, labels=True)
                    scores.append(100 * score(moved, from_all)["tissue"])
            print(f"Tissue from the {modality} alone against all three, in {len(scores)} visits: {mean(scores):.1f}")

    def between_visits(self) -> None:
        """The second visit's T1 shows contrast agent, which its name does not say."""
        visits = find_ward_visits(self.data)
        first, second = visits["patient01_study1"].scans, visits["patient01_study2"].scans
        for taken_as in ("T1", "T1c"):
            later = {taken_as if modality == "T1" else modality: path for modality, path in second.items()}
            cases = [Case("study1", first), Case("study2", later)]
            folder = self._predict(f"visits_{taken_as}", cases, subject=f"visits_{taken_as}")
            percent = _read_column(folder / "changes.csv", "change_percent", by="class")
            print(f"With the second T1 as a {taken_as}:", ", ".join(f"{name} {percent[name]}%" for name in TISSUES))

    def speed(self) -> None:
        """SAMSEG gets only the T1, as it takes no scans that are not registered."""
        samseg = shutil.which("run_samseg")
        if samseg is None:
            raise InputError("run_samseg is not on the PATH. Install samseg, best in an environment of its own.")
        t1 = find_ward_visits(self.data)["patient04_study1"].scans["T1"]
        log = self.workspace.log_file
        with tempfile.TemporaryDirectory(dir=self.workspace.folder) as folder:
            program = installed("nnUNetJoint_predict")
            ours = time_command([program, "-i", t1.parent, "-o", Path(folder, "ours"), "-m", self.model], log)
            theirs = time_command([samseg, "-i", t1, "-o", Path(folder, "theirs"), "--threads", usable_cores()], log)
        for name, cost in (("Ours", ours), ("SAMSEG", theirs)):
            print(f"{name}: {cost.seconds:.0f} s, {cost.gigabytes:.2f} GB")
        print(f"{theirs.seconds / ours.seconds:.1f} times faster")

    def fine_tuning(self) -> None:
        dataset = GliomaDataset(self.data, self.workspace)
        dataset.convert()
        row = Row("nnUNetTrainerJSTABL", {"num_epochs": 2}, plans="nnUNetJointStarterPlans")
        if not dataset.is_planned(DATASET_ID, row.plans):
            flags = ("-d", DATASET_ID, "-c", "3d_fullres", "-pl", "JointPlannerStarter", "-np", self.workspace.workers)
            self.workspace.run("nnUNetv2_plan_and_preprocess", *flags)
        result = run_row(dataset, "fine-tuned", row, seed=0, device="cpu")
        print(json.dumps(read_json(result), indent=1))

    def _predict(self, name: str, cases: Sequence[Case], *, grouping: str = "standard", subject: str = "") -> Path:
        """Returns the folder of results. Cases that it holds are not done again."""
        folder = self.workspace.folder / "starter" / name
        empty = folder.with_name("no scans")  # The table names every file.
        empty.mkdir(parents=True, exist_ok=True)
        table = folder.with_suffix(".csv")
        rows = [
            [case.name, subject or case.name, *(str(case.scans.get(modality, "")) for modality in MODALITIES)]
            for case in cases
        ]
        write_table(table, ["case", "subject", *MODALITIES], rows)
        flags = ("-i", empty, "--assign", table, "-o", folder, "-m", self.model, "--grouping", grouping)
        self.workspace.run("nnUNetJoint_predict", *flags)
        return folder


def _read_column(table: Path, column: str, *, by: str) -> dict[str, str]:
    with table.open(encoding="utf-8-sig", newline="") as file:
        return {row[by]: row[column] for row in csv.DictReader(file)}


def _print_false_tumours(folder: Path, cases: Iterable[Case]) -> None:
    tumour_ml = _read_column(folder / "volumes.csv", "whole_tumour_ml", by="case")
    print(describe_false_tumours({case.name: float(tumour_ml[case.name]) for case in cases}))

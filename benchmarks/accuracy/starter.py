"""The figures of documentation/model-card.md, through nnUNetJoint_predict.

    python benchmarks/starter.py DATA WORK [--parts controls ...] [-m MODEL]

DATA holds the folders that documentation/accuracy.md lists. `fine_tuning` needs the WORK of accuracy.py, and `speed`
needs run_samseg on the PATH.
"""

import argparse
import json
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from accuracy import DATASET_ID, Benchmark, Row, markdown
from speed import measure
from ward import to_flair

from dataset_conversion.layouts import neuromorphometrics
from nnunet_joint import starter
from nnunet_joint.brain.classes import FREESURFER, MODALITIES
from nnunet_joint.cli.console import command
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.metrics import dice, dice_outside, mean
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.io.formats import read_labels
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.results.records import read_record
from nnunet_joint.selftest.workspace import Workspace, installed
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.files import read_json
from nnunet_joint.support.tables import read_table, write_table

_TISSUES, _TUMOUR, _WHITE_MATTER_LESION = range(1, 7), (7, 8, 9), 10
_MOST_FALSE_ML = 0.5
# Neuromorphometrics' values, the left before the right. It has no corpus callosum, choroid plexus or outer fluid.
_STRUCTURES: dict[str, tuple[Any, Any]] = {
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
_UNPAIRED = {"third_ventricle": 4, "fourth_ventricle": 11, "brain_stem": 35}

Cases = Mapping[str, Mapping[str, Path]]


@dataclass(frozen=True)
class Card:
    data: Path
    workspace: Workspace
    model: Path

    def predicted(self, name: str, cases: Cases, grouping: str = "standard", one_subject: bool = False) -> Path:
        """The folder of results. Cases that it holds are not done again."""
        folder = self.workspace.folder / "starter" / name
        (scans := folder.with_name("no scans")).mkdir(parents=True, exist_ok=True)
        rows = [
            [case, name if one_subject else case, *(str(files.get(each, "")) for each in MODALITIES)]
            for case, files in cases.items()
        ]
        write_table(table := folder.with_suffix(".csv"), ["case", "subject", *MODALITIES], rows)
        flags = ("-i", scans, "--assign", table, "-o", folder, "-m", self.model, "--grouping", grouping)
        self.workspace.run("nnUNetJoint_predict", *flags)
        return folder

    def controls(self) -> Iterator[str]:
        scans = {path.name[:4]: path for path in sorted(self.data.glob("oasis/*/*_SS.nii.gz"))}
        folder, scores = self.predicted("controls", {case: {"T1": path} for case, path in scans.items()}), []
        known = neuromorphometrics.labelling(self.data, "standard")
        for case, path in scans.items():
            ours, true = _with_truth(folder, case, _labels_of(path))
            scores.append([dice(ours == n, np.isin(true, list(known.classes[c]))) for n, c in enumerate(FREESURFER, 1)])
        by_class = dict(zip(FREESURFER, np.mean(scores, 0), strict=True))
        yield markdown(f"{len(scans)} controls", {"Dice": {"mean": mean(by_class.values()), **by_class}})

    def structures(self) -> Iterator[str]:
        scans = {path.name[:4]: path for path in sorted(self.data.glob("oasis/test/*_SS.nii.gz"))}
        folder = self.predicted("structures", {case: {"T1": path} for case, path in scans.items()}, "structures")
        sides = {
            f"{side}_{name}": own[n] for name, own in _STRUCTURES.items() for n, side in enumerate(("left", "right"))
        }
        values, maps = (
            read_json(folder / "dataset.json")["labels"],
            [_with_truth(folder, c, _labels_of(p)) for c, p in scans.items()],
        )
        scores = {
            name: 100 * mean(dice(ours == values[name], np.isin(true, theirs)) for ours, true in maps)
            for name, theirs in (sides | _UNPAIRED).items()
        }
        yield ", ".join(f"{name} {score:.0f}" for name, score in scores.items())
        yield f"Mean of {len(scores)} structures: {mean(scores.values()):.1f}"

    def patients(self) -> Iterator[str]:
        folders = sorted((self.data / "brats2018_2mm" / "test").iterdir())
        subsets = {"all": MODALITIES} | {name: (name,) for name in MODALITIES}
        results = self.predicted("patients", _gliomas(folders, subsets))
        for subset in subsets:
            scores, tumours = [], []
            for each in folders:
                ours, true = _with_truth(results, f"{each.name}-{subset}", each / f"{each.name}_seg.nii.gz")
                _, theirs = _with_truth(
                    results, f"{each.name}-all", each.parents[1] / "test_samseg" / f"{each.name}.nii.gz"
                )
                grouped = np.select([np.isin(theirs, values) for values in FREESURFER.values()], _TISSUES)
                scores += dice_outside(ours, grouped, true > 0, _TISSUES)
                tumours.append(dice(np.isin(ours, _TUMOUR), true > 0))
            yield f"Patients from {subset}: tissue {100 * mean(scores):.1f}, whole tumour {100 * mean(tumours):.1f}"

    def final(self) -> Iterator[str]:
        folders = sorted((self.data / "brats2018_more_2mm" / "final").iterdir())
        results = self.predicted("final", _gliomas(folders, subsets := {"all": MODALITIES, "FLAIR": ("FLAIR",)}))
        for subset in subsets:
            maps = [_with_truth(results, f"{each.name}-{subset}", each / f"{each.name}_seg.nii.gz") for each in folders]
            for name, own, theirs in (("whole", _TUMOUR, (1, 2, 4)), ("core", (7, 9), (1, 4)), ("enhancing", 9, 4)):
                scores = [dice(np.isin(ours, own), np.isin(true, theirs)) for ours, true in maps]
                yield f"{name} on final from {subset}: {100 * mean(scores):.1f}, at worst {100 * min(scores):.0f}"

    def sclerosis(self) -> Iterator[str]:
        start = self.data / "mslesseg_2mm" / "P18" / "T1" / "P18_T1"
        folder = self.predicted(
            "sclerosis", {"P18": {name: Path(f"{start}_{name}.nii.gz") for name in ("T1", "FLAIR")}}
        )
        ours, true = _with_truth(folder, "P18", Path(f"{start}_MASK.nii.gz"))
        yield f"Lesions of the held-out MS patient: {100 * dice(ours == _WHITE_MATTER_LESION, true > 0):.1f}"
        yield _false_tumours(folder, ["P18"])

    def healthy(self) -> Iterator[str]:
        heads = {path.name[:6]: {"T1": path} for path in sorted(self.data.glob("ixi_2mm/*.nii.gz"))}
        yield _false_tumours(self.predicted("healthy", heads), list(heads))

    @property
    def _visits(self) -> Cases:
        visits = {
            f"{t1.parent.name}_{t1.name[:6]}": {
                key: t1.with_name(t1.name.replace("T1W", name))
                for key, name in (("T1", "T1W"), ("T2", "T2W"), ("FLAIR", "FLAIR"))
            }
            for t1 in sorted(self.data.glob("ward/scans/*/*_T1W.nii.gz"))
        }
        return {case: {key: path for key, path in files.items() if path.exists()} for case, files in visits.items()}

    def ward(self) -> Iterator[str]:
        visits = self._visits
        alone = {f"{case}-{key}": {key: files[key]} for case, files in visits.items() for key in files if key != "T1"}
        folder, reference = self.predicted("ward", {**visits, **alone}), self.data / "ward" / "reference"
        yield _false_tumours(folder, list(visits))
        yield _false_tumours(folder, list(alone))
        for name in ("T2", "FLAIR"):
            scores = []
            for case, files in visits.items():
                own, theirs = (to_flair(files.get(each, files["T1"]), reference) for each in (name, "T1"))
                if name in files and own is not None and theirs is not None:
                    (labels, grid), (whole, target) = (
                        read_labels(folder / f"{each}.nii.gz") for each in (f"{case}-{name}", case)
                    )
                    moved = resample(
                        labels, Grid(grid.shape, theirs @ np.linalg.inv(own) @ grid.affine), target, labels=True
                    )
                    scores.append(mean(dice_outside(moved, whole, whole > max(_TISSUES), _TISSUES)))
            yield f"Tissue from the {name} alone against all three, in {len(scores)} visits: {100 * mean(scores):.1f}"

    def between_visits(self) -> Iterator[str]:
        """The second visit's T1 shows contrast agent, which its name does not say."""
        first, second = (self._visits[f"patient01_study{number}"] for number in (1, 2))
        for name in ("T1", "T1c"):
            later = {name if key == "T1" else key: path for key, path in second.items()}
            folder = self.predicted(f"visits_{name}", {"study1": first, "study2": later}, one_subject=True)
            rows = read_table(folder / "changes.csv", str, ["class"])
            percent = {row.cells["class"]: row.cells.get("change_percent") for row in rows}
            yield f"With the second T1 as a {name}: " + ", ".join(f"{each} {percent[each]}%" for each in FREESURFER)

    def speed(self) -> Iterator[str]:
        """SAMSEG gets only the T1, as it takes no scans that are not registered."""
        if (samseg := shutil.which("run_samseg")) is None:
            raise InputError("run_samseg is not on the PATH. Install samseg, best in an environment of its own.")
        visit, log = self.data / "ward" / "scans" / "patient04", self.workspace.log_file
        with tempfile.TemporaryDirectory(dir=self.workspace.folder) as folder:
            program = installed("nnUNetJoint_predict")
            ours = measure(program, "-i", visit, "-o", Path(folder) / "ours", "-m", self.model, log=log)
            flags = ("-i", visit / "study1_T1W.nii.gz", "-o", Path(folder) / "theirs", "--threads", usable_cores())
            theirs = measure(samseg, *flags, log=log)
        for name, run in (("Ours", ours), ("SAMSEG", theirs)):
            yield f"{name}: {run.seconds:.0f} s, {run.gigabytes:.2f} GB"
        yield f"{theirs.seconds / ours.seconds:.1f} times faster"

    def fine_tuning(self) -> Iterator[str]:
        benchmark, folder = Benchmark(self.data, self.workspace), self.workspace.folder / "fine-tuned, seed 0"
        benchmark.prepare()
        plans = "nnUNetJointStarterPlans"
        if not any(self.workspace.folder.glob(f"nnUNet_preprocessed/Dataset{DATASET_ID}_*/{plans}_3d_fullres")):
            flags = ("-d", DATASET_ID, "-c", "3d_fullres", "-pl", "JointPlannerStarter", "-np", self.workspace.workers)
            self.workspace.run("nnUNetv2_plan_and_preprocess", *flags)
        if not (folder / "result.json").exists():
            benchmark.run(Row("nnUNetTrainerJSTABL", {"num_epochs": 2}, plans=plans), 0, "cpu", folder)
        yield json.dumps(read_json(folder / "result.json"), indent=1)


def _labels_of(control: Path) -> Path:
    return control.with_name(control.name.replace("_SS", "_glm"))


def _with_truth(folder: Path, case: str, truth: Path) -> tuple[np.ndarray, np.ndarray]:
    labels, grid = read_labels(folder / f"{case}.nii.gz")
    return labels, read_labels_onto(truth, grid)


def _gliomas(folders: list[Path], subsets: Mapping[str, tuple[str, ...]]) -> Cases:
    endings = dict(zip(MODALITIES, ("t1", "t1ce", "t2", "flair"), strict=True))
    return {
        f"{each.name}-{subset}": {name: each / f"{each.name}_{endings[name]}.nii.gz" for name in names}
        for each in folders
        for subset, names in subsets.items()
    }


def _false_tumours(folder: Path, cases: list[str]) -> str:
    volumes = {case: record.volumes_ml["whole_tumour"] for case in cases if (record := read_record(folder, case))}
    over = [f"{case} {ml:.1f}" for case, ml in volumes.items() if ml > _MOST_FALSE_ML]
    return f"{len(over)} of {len(volumes)} with over {_MOST_FALSE_ML} ml of tumour. {', '.join(over)}"


@command
def main() -> None:
    parts = ["controls", "structures", "patients", "final", "sclerosis", "healthy", "ward", "between_visits"]
    parts += ["speed", "fine_tuning"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("-m", type=Path, default=starter.MODEL)
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    card = Card(given.data.absolute(), Workspace(given.work), given.m)
    for part in given.parts:
        print(*getattr(card, part)(), sep="\n", flush=True)


if __name__ == "__main__":
    main()

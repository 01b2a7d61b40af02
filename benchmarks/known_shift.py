"""Adaptation of tissue alone, to a shift whose truth is known. documentation/accuracy.md has the results.

    python benchmarks/known_shift.py DATA WORK [--rows none labelled self_ensembling jdot augm adv]

Every second training control of DATA/oasis, and all test controls, get another contrast curve, bias field and slice
thickness. The row `none` trains on the other controls alone, `labelled` on the shifted ones' labels too, and each
method sees the shifted ones without labels. A row that WORK holds already is not run again.
"""

import argparse
import json
import shutil
from pathlib import Path

import numpy as np

from nnunet_joint.cli.console import command
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.metrics import mean
from nnunet_joint.imaging.formats import read_image
from nnunet_joint.imaging.nifti import write_image
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.support.files import read_json, written_atomically
from nnunet_joint.synthesis.artefacts import smooth_field, thick_slices
from nnunet_joint.trials.workspace import Workspace

# Each is past what training draws: powers from 0.6, gains of up to 0.2 that vary over 100 mm, and slices up to 6.5 mm.
POWER, BIAS_STRENGTH, BIAS_SCALE_MM, THICKNESS_MM = 0.3, 0.25, 40, 8.0

# In so short a run, the default start would leave a method too few steps.
RUN = {"num_epochs": 4, "num_iterations_per_epoch": 100} | {name: {"start": 0.5} for name in ADAPTATIONS}
UNLABELLED, LABELLED = 511, 512
ROWS = {
    "none": (UNLABELLED, "nnUNetTrainerJSTABL"),
    "labelled": (LABELLED, "nnUNetTrainerJSTABL"),
    "self_ensembling": (UNLABELLED, "nnUNetTrainerJSTABL_SelfEnsembling"),
    "jdot": (UNLABELLED, "nnUNetTrainerJSTABL_JDOT"),
    "augm": (UNLABELLED, "nnUNetTrainerJSTABL_Augm"),
    "adv": (UNLABELLED, "nnUNetTrainerJSTABL_Adv"),
}


def write_shifted(scan: Path, target: Path, rng: np.random.Generator) -> None:
    voxels, grid = read_image(scan)
    image, spacing_mm = grid.to_canonical(voxels), grid.canonical_spacing_mm
    brain = image != 0
    signal = thick_slices(image.clip(min=0) / image[brain].mean(), 0, THICKNESS_MM / spacing_mm[0], rng.random())
    signal = signal**POWER * np.exp(BIAS_STRENGTH * smooth_field(signal.shape, spacing_mm, BIAS_SCALE_MM, rng))
    write_image(target, grid.from_canonical(brain * (1000 * signal).clip(1, 32_000)).astype(np.int16), grid)


def write_sources(oasis: Path, folder: Path) -> None:
    rng = np.random.default_rng(0)
    training, test = (sorted((oasis / part).glob("*_SS.nii.gz")) for part in ("train", "test"))
    if not training or not test:
        raise InputError(f"{oasis} lacks train or test scans. See documentation/accuracy.md for what it holds.")
    for name, scans in {"plain": training[::2], "shifted": training[1::2], "test": test}.items():
        (folder / name).mkdir(parents=True)
        for scan in scans:
            shutil.copy(scan.with_name(scan.name.replace("_SS", "_glm")), folder / name)
            if name == "plain":
                shutil.copy(scan, folder / name)
            else:
                write_shifted(scan, folder / name / scan.name, rng)
    (folder / "unlabelled").mkdir()
    for scan in (folder / "shifted").glob("*_SS.nii.gz"):
        shutil.copy(scan, folder / "unlabelled" / scan.name.replace("_SS", "_t1"))


def raw_folder(workspace: Workspace, dataset_id: int) -> Path:
    return workspace.folder / "nnUNet_raw" / f"Dataset{dataset_id}_Joint"


def prepare(workspace: Workspace, data: Path) -> None:
    sources = workspace.folder / "sources"
    if not sources.exists():
        with written_atomically(sources) as folder:
            write_sources(data / "oasis", folder)
    shifted = {
        UNLABELLED: ("unlabelled", sources / "unlabelled"),
        LABELLED: ("neuromorphometrics", sources / "shifted"),
    }
    for dataset_id, source in shifted.items():
        if not raw_folder(workspace, dataset_id).exists():
            workspace.run(
                *("nnUNetJoint_convert", "-d", dataset_id, "--source", "neuromorphometrics", sources / "plain"),
                *("--source", *source, "--test-source", "neuromorphometrics", sources / "test"),
            )
            workspace.plan_for_cpu(dataset_id, 2)


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--rows", nargs="*", choices=ROWS, default=list(ROWS))
    parser.add_argument("-device", default="cpu")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    workspace = Workspace(arguments.work)
    prepare(workspace, arguments.data)
    for name in arguments.rows:
        (dataset_id, trainer), folder = ROWS[name], arguments.work / name
        if (folder / "scores.json").exists():
            continue
        raw, results = raw_folder(workspace, dataset_id), {"nnUNet_results": str(folder / "model")}
        workspace.train(dataset_id, trainer, arguments.device, **results, **{VARIABLE: json.dumps(RUN | {"seed": 0})})
        workspace.predict(dataset_id, trainer, arguments.device, raw / "imagesTs", folder, **results)
        workspace.run("nnUNetJoint_evaluate", "-i", folder, "-r", raw / "labelsTs")
    dice = {
        name: mean(row["dice"] for row in read_json(path)["mean"])
        for name in ROWS
        if (path := arguments.work / name / "scores.json").exists()
    }
    print("| Row | Dice | Gap closed |\n| --- | --- | --- |")
    gap = dice.get("labelled", np.nan) - dice.get("none", np.nan)
    for name, value in dice.items():
        print(f"| {name} | {100 * value:.1f} | {(value - dice.get('none', np.nan)) / gap:.0%} |")


if __name__ == "__main__":
    main()

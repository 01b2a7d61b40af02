"""Raw visits of a hospital: registration and masks against the publisher's, and a visit's time against a release's.

    python benchmarks/ward.py DATA MODEL WORK [--moves 5] [--release FOLDER]

DATA holds ward/{scans,reference}. FOLDER is a checkout of another commit, which runs in this environment.
"""

import argparse
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from nnunet_joint.brain.preparation.harmonise import extract_brain, harmonise
from nnunet_joint.cli.console import command
from nnunet_joint.evaluation.metrics import dice
from nnunet_joint.geometry.grid import LPS_TO_RAS, Grid, resample
from nnunet_joint.geometry.volume import Volume
from nnunet_joint.io.formats import read_volume


def to_flair(scan: Path, reference: Path) -> np.ndarray | None:
    """The publisher's matrix from the FLAIR's millimetres to this scan's."""
    if "FLAIR" in scan.name:
        return np.eye(4)
    path = reference / scan.parent.name / scan.name.replace(".nii.gz", "_intrastudy_to_FLAIR.txt")
    return read_transform(path) if path.exists() else None


def read_transform(path: Path) -> np.ndarray:
    values, centre = (np.array(line.split()[1:], float) for line in path.read_text().splitlines()[3:5])
    linear = values[:9].reshape(3, 3)
    return LPS_TO_RAS @ from_matvec(linear, values[9:] + centre - linear @ centre) @ LPS_TO_RAS


def moved(volume: Volume, rng: np.random.Generator) -> tuple[Volume, np.ndarray]:
    """By 20 mm and 15°, in random directions."""
    axis, shift = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
    turn, centre = Rotation.from_rotvec(15 * axis, degrees=True).as_matrix(), volume.grid.centre_mm
    matrix = from_matvec(turn, centre - turn @ centre + 20 * shift)
    return replace(volume, grid=Grid(volume.grid.shape, matrix @ volume.grid.affine)), matrix


def registrations(ward: Path, moves: int) -> Iterator[str]:
    rng = np.random.default_rng(0)
    for t1 in sorted(ward.glob("scans/*/*_T1W.nii.gz")):
        if (t1_matrix := to_flair(t1, ward / "reference")) is None:
            continue
        files = [t1, *(t1.with_name(t1.name.replace("T1W", name)) for name in ("T2W", "FLAIR"))]
        volumes, errors = [read_volume(path) for path in files], list[list[np.ndarray]]()
        for move in range(moves + 1):
            given, matrices = zip(*(moved(each, rng) if move else (each, np.eye(4)) for each in volumes), strict=True)
            result = harmonise(dict(enumerate(given)), ["strip", "register"])
            points = volumes[0].grid.positions(result.scan.mask)[::20]
            errors.append([])
            for channel in (1, 2):
                applied = result.motions[channel].matrix if channel in result.moved else np.eye(4)
                ours = np.linalg.inv(applied @ matrices[channel]) @ matrices[0]
                theirs = np.asarray(to_flair(files[channel], ward / "reference")) @ np.linalg.inv(t1_matrix)
                errors[-1].append(np.linalg.norm(apply_affine(ours, points) - apply_affine(theirs, points), axis=1))
        for name, (still, *others) in zip(("T2", "FLAIR"), zip(*errors, strict=True), strict=True):
            worst = f"{max(map(np.mean, others)):.2f} ({max(map(np.max, others)):.2f})" if others else "-"
            yield f"{t1.parent.name} {t1.name[:6]} {name}: {still.mean():.2f} ({still.max():.2f}); moved, {worst}"


def masks(ward: Path) -> Iterator[str]:
    """Brain extraction on each raw scan alone, against the publisher's mask, as far as the scan reaches."""
    for mask in map(read_volume, sorted(ward.glob("reference/*/brainmask.nii.gz"))):
        for path in sorted((ward / "scans" / mask.path.parent.name).iterdir()):
            to_common = read_transform(mask.path.with_name(f"{path.name[:6]}_FLAIR_to_common_space.txt"))
            matrix, head = np.asarray(to_flair(path, ward / "reference")) @ to_common, read_volume(path)
            true = resample(mask.voxels > 0, Grid(mask.grid.shape, matrix @ mask.grid.affine), head.grid, labels=True)
            yield f"{path.parent.name} {path.name}: Dice {100 * dice(extract_brain(head), true):.1f}"


def seconds(code: Path, scans: Path, model: Path, output: Path) -> float:
    shutil.rmtree(output, ignore_errors=True)
    script = "from nnunet_joint.cli.predict import main; main()"
    start, words = time.monotonic(), [path.absolute() for path in (scans, output, model)]
    arguments = [each for pair in zip(("-i", "-o", "-m"), map(str, words), strict=True) for each in pair]
    environment = os.environ | {"PYTHONPATH": str(code.absolute())}
    subprocess.run(
        [sys.executable, "-c", script, *arguments], cwd=code, env=environment, capture_output=True, check=True
    )
    return time.monotonic() - start


def times(ward: Path, model: Path, release: Path, work: Path) -> Iterator[str]:
    here = Path(__file__).parents[1]
    for t1 in sorted(ward.glob("scans/*/*_T1W.nii.gz")):
        (scans := work / f"{t1.parent.name}_{t1.name[:6]}").mkdir(parents=True)
        for path in t1.parent.glob(f"{t1.name[:6]}_*"):
            shutil.copy(path, scans)
        runs = [[seconds(code, scans, model, work / "results") for code in (here, release)] for _ in range(3)]
        ours, theirs = map(statistics.median, zip(*runs, strict=True))
        yield f"{scans.name}: {ours:.1f} s against {theirs:.1f} s, {ours / theirs:.2f} times"


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "model", "work"):
        parser.add_argument(name, type=Path)
    parser.add_argument("--moves", type=int, default=5)
    parser.add_argument("--release", type=Path)
    arguments = parser.parse_args()
    print("Millimetres from the publisher's transform: the mean over the brain (and the most)")
    for line in registrations(arguments.data / "ward", arguments.moves):
        print(line, flush=True)
    print("Brain extraction", *masks(arguments.data / "ward"), sep="\n", flush=True)
    if arguments.release:
        print(*times(arguments.data / "ward", arguments.model, arguments.release, arguments.work), sep="\n")


if __name__ == "__main__":
    main()

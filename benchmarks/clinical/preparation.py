"""The registration and the brain masks of a hospital's raw scans, against the publisher's.

DATA holds ward/{scans,reference}.
"""

from argparse import ArgumentParser, Namespace
from dataclasses import replace

import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy.spatial.transform import Rotation

from benchmarks.shared.cases import Case, find_ward_visits
from benchmarks.shared.console import add_folders
from benchmarks.shared.transforms import has_transform, read_from_common_space, read_from_flair, reference_folder
from nnunet_joint.brain.preparation.harmonise import extract_brain, harmonise
from nnunet_joint.evaluation.metrics import dice
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.volume import Volume
from nnunet_joint.io.formats import read_volume


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data")
    parser.add_argument("--moves", type=int, default=5, help="how often to try with each scan moved by 20 mm and 15°")


def run(arguments: Namespace) -> None:
    visits = find_ward_visits(arguments.data).values()
    rng = np.random.default_rng(0)
    print("Millimetres from the publisher's transform: the mean over the brain (and the most)")
    for visit in visits:
        if has_transform(visit.scans["T1"]):
            _score_registration(visit, arguments.moves, rng)
    print("Brain extraction")
    for visit in visits:
        _score_masks(visit)


def _score_registration(visit: Case, moves: int, rng: np.random.Generator) -> None:
    volumes = [read_volume(path) for path in visit.scans.values()]
    still = _measure_errors(volumes, [np.eye(4)] * len(volumes))
    moved = [_measure_errors(volumes, [_draw_move(each.grid, rng) for each in volumes]) for _ in range(moves)]
    for index, modality in enumerate(list(visit.scans)[1:]):
        errors = [each[index] for each in moved]
        worst = f"{max(map(np.mean, errors)):.2f} ({max(map(np.max, errors)):.2f})" if errors else "-"
        print(f"{visit.name} {modality}: {still[index].mean():.2f} ({still[index].max():.2f}); moved, {worst}")


def _draw_move(grid: Grid, rng: np.random.Generator) -> np.ndarray:
    """By 20 mm and 15°, in random directions."""
    axis, shift = (each / np.linalg.norm(each) for each in rng.normal(size=(2, 3)))
    turn = Rotation.from_rotvec(15 * axis, degrees=True).as_matrix()
    return from_matvec(turn, grid.centre_mm - turn @ grid.centre_mm + 20 * shift)


def _measure_errors(volumes: list[Volume], moves: list[np.ndarray]) -> list[np.ndarray]:
    """For each volume after the first, the millimetres between our registration and theirs at points of the brain."""
    moved = [
        replace(volume, grid=Grid(volume.grid.shape, move @ volume.grid.affine))
        for volume, move in zip(volumes, moves, strict=True)
    ]
    result = harmonise(dict(enumerate(moved)), ["strip", "register"])
    points = volumes[0].grid.positions(result.scan.mask)[::20]
    errors = []
    for channel in range(1, len(volumes)):
        applied = result.motions[channel].matrix if channel in result.moved else np.eye(4)
        ours = np.linalg.inv(applied @ moves[channel]) @ moves[0]
        theirs = read_from_flair(volumes[channel].path) @ np.linalg.inv(read_from_flair(volumes[0].path))
        errors.append(np.linalg.norm(apply_affine(ours, points) - apply_affine(theirs, points), axis=1))
    return errors


def _score_masks(visit: Case) -> None:
    """Brain extraction on each raw scan alone, against the publisher's mask, as far as the scan reaches."""
    mask_file = reference_folder(visit.scans["T1"]) / "brainmask.nii.gz"
    if not mask_file.exists():
        return
    mask = read_volume(mask_file)
    for modality, path in visit.scans.items():
        head = read_volume(path)
        placed = Grid(mask.grid.shape, read_from_common_space(path) @ mask.grid.affine)
        true = resample(mask.voxels > 0, placed, head.grid, labels=True)
        print(f"{visit.name} {modality}: Dice {100 * dice(extract_brain(head), true):.1f}")

"""The figures of documentation/measures.md: change between visits, on real scans and with known truth.

    python benchmarks/visits.py DATA WORK [-m MODEL] [--parts repeat ward strangers cost]

DATA holds ward/{scans,reference}, mslesseg_2mm, brats2018_1mm and brats2018_2mm/test.
"""

import argparse
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any
from unittest.mock import patch

import cc3d
import numpy as np
from nibabel.affines import apply_affine, from_matvec
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation
from ward import read_transform, to_flair

from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.cli.console import command
from nnunet_joint.dataset.description import read_dataset
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.pieces import pieces_of
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.io.formats import read_labels, read_volume
from nnunet_joint.io.nifti import write_image
from nnunet_joint.predict import Change, Segmenter
from nnunet_joint.results import one_case
from nnunet_joint.results.changes import LabelledVisit, compare
from nnunet_joint.results.snapshot import Snapshot

_NAMES = {"T1": "T1W", "T2": "T2W", "FLAIR": "FLAIR"}
# A demyelinating lesion, against the white matter that it replaces.
_LESION = {"T1": 0.8, "T2": 1.7, "FLAIR": 1.6}
_RADIUS_MM = 6.2


@dataclass(frozen=True)
class Visits:
    data: Path
    work: Path
    segmenter: Segmenter

    def files(self, patient: str, study: int) -> dict[str, Path]:
        folder = self.data / "ward" / "scans" / patient
        files = {key: folder / f"study{study}_{name}.nii.gz" for key, name in _NAMES.items()}
        return {key: path for key, path in files.items() if path.exists()}

    def changed(self, name: str, *visits: dict[str, Path]) -> list[Change]:
        for number, files in enumerate(visits):
            self.segmenter.predict_case(files, self.work / name, f"visit{number}", subject=name, visit=str(number))
        return self.segmenter.changes(self.work / name)

    def repeat(self) -> Iterator[str]:
        """A visit; the same with the head turned by 7° in the scanner; and that with a lesion of 1 ml."""
        for patient in sorted((self.data / "ward" / "scans").iterdir()):
            files = self.files(patient.name, int(max(patient.glob("*_T1W.nii.gz")).name[5]))
            self.changed(patient.name, files)
            labels, grid = read_labels(self.work / patient.name / "visit0.nii.gz")
            names = read_dataset(self.work / patient.name / "dataset.json").labels
            white = np.isin(labels, [value for name, value in names.items() if name.endswith("white_matter")])
            depths = ndimage.distance_transform_edt(white, grid.spacing_mm)
            centre = apply_affine(grid.affine, np.unravel_index(depths.argmax(), depths.shape))
            copies = [self._turned(files, patient.name, place) for place in (None, centre)]
            same, pasted = self.changed(patient.name, files, *copies)
            yield f"{patient.name}, turned: {_largest_change(same)}; {_statuses(same)}"
            new = [f"{each.after_ml:.2f} ml" for each in pasted.lesions if each.status == "new"]
            yield f"{patient.name}, pasted: new {', '.join(new) or 'none'}; {_statuses(pasted)}"

    def _turned(self, files: dict[str, Path], patient: str, lesion_mm: np.ndarray | None) -> dict[str, Path]:
        (folder := self.work / f"{patient} scans {lesion_mm is not None}").mkdir(exist_ok=True)
        volumes, rng = {key: read_volume(path) for key, path in files.items()}, np.random.default_rng(0)
        turn, middle = Rotation.from_rotvec([4.2, 0, 5.6], degrees=True).as_matrix(), volumes["T1"].grid.centre_mm
        for key, volume in volumes.items():
            voxels, grid = volume.voxels, volume.grid
            if lesion_mm is not None:
                points = apply_affine(grid.affine, np.moveaxis(np.indices(grid.shape, np.float32), 0, -1))
                share = (_RADIUS_MM + 0.5 - np.linalg.norm(points - lesion_mm, axis=-1)).clip(0, 1)
                voxels = voxels * (1 + (_LESION[key] - 1) * share)
            moved = Grid(grid.shape, from_matvec(turn, middle - turn @ middle) @ grid.affine)
            voxels = resample(voxels, moved, grid, cubic=True).clip(0) * rng.normal(1, 0.01, grid.shape)
            write_image(folder / f"{key}.nii.gz", voxels.astype(np.float32), grid)
        return {key: folder / f"{key}.nii.gz" for key in files}

    def ward(self) -> Iterator[str]:
        visits, reference = [self.files("patient01", study) for study in (1, 2)], self.data / "ward" / "reference"
        (change,) = self.changed("ward", *visits)
        yield ", ".join(
            f"{k} {100 * (change.after_ml[k] / v - 1):+.1f}%" for k, v in change.before_ml.items() if v > 15
        )
        truth, dataset = (
            read_volume(reference / "patient01" / "gt.nii.gz"),
            read_dataset(self.work / "ward/dataset.json"),
        )
        parts = cc3d.connected_components(truth.voxels > 0)
        tree, owners, pieces = KDTree(truth.grid.positions(parts > 0)), parts[parts > 0], []
        for number, files in enumerate(visits):
            to_common = read_transform(reference / "patient01" / f"study{number + 1}_FLAIR_to_common_space.txt")
            labels, grid = read_labels(self.work / "ward" / f"visit{number}.nii.gz")
            matrix = np.linalg.solve(np.asarray(to_flair(files["T1"], reference)) @ to_common, grid.affine)
            pieces.append([apply_affine(matrix, each.voxels) for each in pieces_of(labels, grid, dataset)])
        found, invented = set[int](), 0
        for lesion in (each for each in change.lesions if each.status != "stable"):
            points = [
                own[n - 1] for own, numbers in zip(pieces, (lesion.before, lesion.after), strict=True) for n in numbers
            ]
            gaps_mm, nearest = tree.query(np.concatenate(points))
            found |= set(owners[nearest[gaps_mm < 2]].tolist())
            invented += gaps_mm.min() >= 2
        sizes = np.bincount(owners)[1:] * truth.grid.voxel_ml
        yield f"{_statuses(change)}. {len(found)} of {len(sizes)} changed lesions found, {invented} invented."
        yield "Their ml: " + ", ".join(f"{ml:.2f}{' found' * (n in found)}" for n, ml in enumerate(sizes, 1))

    def strangers(self) -> Iterator[str]:
        """Stripped scans in one template's space, which is the hardest case."""
        folders = sorted((self.data / "brats2018_2mm" / "test").iterdir())
        others = [_unlabelled(each / f"{each.name}_t1.nii.gz") for each in folders]
        others += [_unlabelled(path) for path in sorted(self.data.glob("mslesseg_2mm/*/T1/*_T1.nii.gz"))]
        same = [_unlabelled(path) for path in sorted(self.data.glob("mslesseg_2mm/P14/*/*_FLAIR.nii.gz"))]
        for title, visits in (("two people", others), ("one person", same)):
            pairs, taken = list(combinations(visits, 2)), 0
            for pair in pairs:
                try:
                    taken += bool(compare(*pair, self.segmenter._classes.dataset))
                except InputError:
                    continue
            yield f"{taken} of {len(pairs)} pairs of {title} are compared."

    def cost(self) -> Iterator[str]:
        """Processor time of the measures, the view and the comparison, against all else in a case."""
        spent = [0.0]

        def timed(function: Any) -> Any:
            def wrapper(*arguments: object) -> object:
                start, result = time.process_time(), function(*arguments)
                spent[0] += time.process_time() - start
                return result

            return wrapper

        glioma = min((self.data / "brats2018_1mm").iterdir())
        endings = {"T1": "t1", "T1c": "t1ce", "T2": "t2", "FLAIR": "flair"}
        cases = {"ward": [self.files("patient01", study) for study in (1, 2)]}
        cases["1 mm"] = [{key: glioma / f"{glioma.name}_{ending}.nii.gz" for key, ending in endings.items()}]
        with (
            patch.multiple(
                one_case, **{n: timed(getattr(one_case, n)) for n in ("measured", "labels_record", "write_view")}
            ),
            patch.object(Snapshot, "of", timed(Snapshot.of)),
            patch.object(self.segmenter, "changes", timed(self.segmenter.changes)),
        ):
            for name, visits in [*cases.items(), *cases.items()][1:]:  # The first loads the networks.
                shutil.rmtree(self.work / f"cost {name}", ignore_errors=True)
                spent[0], start = 0, time.process_time()
                self.changed(f"cost {name}", *visits)
                rest = time.process_time() - start - spent[0]
                yield f"{name}, {len(visits)} case(s): {spent[0]:.1f} s on top of {rest:.1f} s, {spent[0] / rest:.0%}"


def _unlabelled(path: Path) -> LabelledVisit:
    scan = read_scan({0: path})
    labels = scan.mask.astype(np.uint8)
    return LabelledVisit(labels, scan.grid, Snapshot.of(scan, labels, ["scan"]))


def _largest_change(change: Change) -> str:
    changes = {name: change.after_ml[name] / ml - 1 for name, ml in change.before_ml.items() if ml > 20}
    name = max(changes, key=lambda name: abs(changes[name]))
    return f"of the classes over 20 ml, {name} changes most, by {100 * changes[name]:+.1f}%"


def _statuses(change: Change) -> str:
    statuses = [each.status for each in change.lesions]
    return change.error or ", ".join(f"{statuses.count(each)} {each}" for each in sorted(set(statuses))) or "no lesions"


@command
def main() -> None:
    parts = ("repeat", "ward", "strangers", "cost")
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("-m", type=Path, help="default: the starter model")
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    visits = Visits(given.data, given.work, Segmenter(given.m))
    for part in given.parts:
        print(*getattr(visits, part)(), sep="\n", flush=True)


if __name__ == "__main__":
    main()

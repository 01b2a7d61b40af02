"""A joint dataset in nnUNet_raw: where its files are, and how a case is written or added."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnunet_joint.brain.preparation.masking import read_scan
from nnunet_joint.dataset.description import FILE_ENDING, Role, Source, TrainingCase, parse_dataset
from nnunet_joint.errors import InputError
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.io.label_maps import read_labels_onto
from nnunet_joint.io.nifti import write_image
from nnunet_joint.support.files import read_json, write_json


def raw_root() -> Path:
    if not (root := os.environ.get("nnUNet_raw")):  # noqa: SIM112
        raise InputError("nnUNet_raw is not set. Set it to the folder for nnU-Net's raw datasets.")
    return Path(root)


def case_files(name: str, channels: int, images: Path, labels: Path) -> tuple[list[Path], Path]:
    return [images / f"{name}_{channel:04d}{FILE_ENDING}" for channel in range(channels)], labels / (name + FILE_ENDING)


def write_case(image_files: list[Path], label_file: Path, scan: Scan, labels: np.ndarray) -> None:
    for folder in (image_files[0].parent, label_file.parent):
        folder.mkdir(parents=True, exist_ok=True)
    for channel, path in enumerate(image_files):
        voxels = _compact(scan.images[channel]) if channel in scan.images else np.zeros(scan.grid.shape, np.uint8, "F")
        write_image(path, voxels, scan.grid)
    write_image(label_file, labels, scan.grid)


class RawDataset:
    """An existing dataset, to which cases can be added."""

    def __init__(self, dataset_id: int) -> None:
        found = sorted(path for path in raw_root().glob(f"Dataset{dataset_id:03d}_*") if path.is_dir())
        if len(found) != 1:
            raise InputError(
                f"{raw_root()} holds {len(found)} datasets with the id {dataset_id}. "
                "Give the id of one that nnUNetJoint_convert wrote."
            )
        self.folder = found[0]
        self.description = self.folder / "dataset.json"
        self._content = read_json(self.description)
        self.dataset = parse_dataset(self._content, str(self.description))

    def originals(self, role: Role) -> list[str]:
        """The training cases of a role that have scans of their own."""
        names = (name for name, case in self.dataset.joint.cases.items() if not (case.test or case.derived_from))
        return sorted(name for name in self.dataset.with_role(role, names) if not self.dataset.is_painted(name))

    def read(self, name: str) -> tuple[Scan, np.ndarray]:
        images, labels = self._files(name)
        scan = read_scan({channel: self.folder / path for channel, path in enumerate(images)})
        return scan, read_labels_onto(self.folder / labels, scan.grid)

    def add(self, name: str, case: TrainingCase, source: Source, scan: Scan, labels: np.ndarray) -> None:
        """Add or replace a training case, in a folder named as its source.

        The files count only once `dataset.json` lists them, under nnU-Net's key `dataset`. So one rename adds a case,
        where files in `imagesTr` would break the dataset until the last of them was written.
        """
        images, label = case_files(
            name, len(self.dataset.channels), Path(case.source, "images"), Path(case.source, "labels")
        )
        write_case([self.folder / path for path in images], self.folder / label, scan, labels)
        joint = self.dataset.joint
        files = {other: self._files(other) for other, each in joint.cases.items() if not each.test}
        listed: Mapping[str, object] = {
            key: {"images": [path.as_posix() for path in paths], "label": reference.as_posix()}
            for key, (paths, reference) in (files | {name: (images, label)}).items()
        }
        joint = replace(joint, sources={**joint.sources, case.source: source}, cases={**joint.cases, name: case})
        self.dataset = replace(self.dataset, joint=joint)
        changed = {key: value for key, value in self.dataset.to_json().items() if key in ("joint", "numTraining")}
        self._content |= changed | {"dataset": listed}
        write_json(self.description, self._content)

    def _files(self, name: str) -> tuple[list[Path], Path]:
        if entry := self._content.get("dataset", {}).get(name):
            images = [Path(os.path.expandvars(path)) for path in entry["images"]]
            return images, Path(os.path.expandvars(entry["label"]))
        return case_files(name, len(self.dataset.channels), Path("imagesTr"), Path("labelsTr"))


def _compact(voxels: np.ndarray) -> np.ndarray:
    """As int16 where that loses nothing."""
    if voxels.dtype.kind == "f":
        with np.errstate(invalid="ignore"):
            whole = voxels.astype(np.int16)
        if np.array_equal(whole, voxels):
            return whole
    return voxels

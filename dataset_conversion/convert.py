"""Checks every case, then writes the dataset whole or not at all."""

import os
import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from dataset_conversion.inventory import CaseFiles, SourceFolder, describe, find_cases, warn_of_missing_modalities
from dataset_conversion.layout import LABELS
from dataset_conversion.raw import case_files, raw_root, write_case
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.dataset.splits import make_splits
from nnunet_joint.errors import InputError, raise_all
from nnunet_joint.files import write_json, written_atomically
from nnunet_joint.imaging.scan import Scan, read_labels_onto, read_scan


def dataset_folder(dataset_id: int, name: str) -> Path:
    """Where nnU-Net expects the dataset. Refuses an id under which nnU-Net would find anything else."""
    if not 0 <= dataset_id <= 999:
        raise InputError(f"The dataset id is {dataset_id}. Give a number from 0 to 999.")
    if not re.fullmatch(r"[\w-]+", name):
        raise InputError(f"The dataset name is {name!r}. Use letters, digits, - and _ only.")
    roots = [raw_root(), *(os.environ.get(f"nnUNet_{kind}") for kind in ("preprocessed", "results"))]
    prefix = f"Dataset{dataset_id:03d}"
    for root in filter(None, roots):
        for taken in Path(root).glob(f"{prefix}*"):
            raise InputError(f"{taken} already has the id {dataset_id}. Choose another id, or remove that folder.")
    return raw_root() / f"{prefix}_{name}"


def convert(folders: Sequence[SourceFolder], target: Path) -> JointDataset:
    """Write the joint dataset of these sources to the new folder `target`."""
    cases = find_cases(folders)
    dataset = describe(cases)
    warn_of_missing_modalities(cases, dataset)

    def fault_of(entry: CaseFiles) -> str | None:
        try:
            _read_case(entry, dataset)
        except InputError as error:
            return str(error)
        return None

    # Threads suffice, as compression and array work release the interpreter lock.
    pool = ThreadPoolExecutor(min(8, os.cpu_count() or 1))
    try:
        raise_all(filter(None, pool.map(fault_of, cases.values())))
        with written_atomically(target) as folder:
            folder.mkdir(parents=True)
            try:
                list(pool.map(lambda name: _write_case(folder, name, cases[name], dataset), cases))
            finally:
                pool.shutdown(cancel_futures=True)  # No thread may write while the folder is removed.
            write_json(folder / "dataset.json", dataset.to_json())
            write_json(folder / "splits_final.json", make_splits(dataset))
    except OSError as error:
        raise InputError(f"{target} cannot be written ({error.strerror}). Check nnUNet_raw and its disk.") from None
    finally:
        pool.shutdown(cancel_futures=True)
    return dataset


def _read_case(entry: CaseFiles, dataset: JointDataset) -> tuple[Scan, np.ndarray]:
    scan = read_scan({index: entry.files[name] for index, name in enumerate(dataset.channels) if name in entry.files})
    if not entry.layout.labelled:
        return scan, np.zeros(scan.grid.shape, np.uint8)
    path, layout = entry.files[LABELS], entry.layout
    labels = read_labels_onto(path, scan.grid)
    meaning = dict.fromkeys(layout.background, 0)
    meaning |= {value: dataset.labels[name] for name, values in layout.classes.items() for value in values}
    found = np.unique(labels).tolist()
    if unknown := [value for value in found if value not in meaning]:
        raise InputError(
            f"{path} holds label {unknown[0]}, which the layout {entry.case.source} does not have "
            f"({_as_ranges(sorted(meaning))}). Correct the file, or check the layout."
        )
    if layout.role == "tissue" and not any(meaning[value] for value in found):
        raise InputError(f"{path} holds no tissue label. Give the case's label map, or move the case out.")
    table = np.array(
        [meaning.get(value, 0) for value in range(max(found) + 1)], np.min_scalar_type(len(dataset.labels))
    )
    return scan, table[labels]


def _write_case(folder: Path, name: str, entry: CaseFiles, dataset: JointDataset) -> None:
    scan, labels = _read_case(entry, dataset)
    images, references = (folder / (kind + ("Ts" if entry.case.test else "Tr")) for kind in ("images", "labels"))
    write_case(*case_files(name, len(dataset.channels), images, references), scan, labels)


def _as_ranges(values: list[int]) -> str:
    runs = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 3 else ", ".join(map(str, run)) for run in runs)

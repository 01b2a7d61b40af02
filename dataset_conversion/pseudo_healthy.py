"""Adds pseudo-healthy scans of a dataset's patients to it, one by one."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from dataset_conversion.raw import RawDataset
from dataset_conversion.tissue_labellers import FileLabeller, Labeller
from nnunet_joint.brain.pseudo_healthy.removal import PseudoHealthy, Unsuitable, remove_lesions
from nnunet_joint.dataset.description import FILE_ENDING, Source, TrainingCase
from nnunet_joint.errors import InputError
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.io.nifti import write_image
from nnunet_joint.reports.slices import draw_slices

SOURCE = "pseudo_healthy"


@dataclass(frozen=True)
class Outcome:
    """What became of a patient. A skipped one is unsuitable; a failed one has a file that the user can correct."""

    patient: str
    kind: Literal["added", "exported", "kept", "skipped", "failed"]
    detail: str


def find_patients(raw: RawDataset) -> list[str]:
    dataset = raw.dataset
    patients = raw.originals("lesion")
    if not patients or not dataset.labels_of("tissue"):
        raise InputError(
            f"{raw.description} lacks {'tissue classes' if patients else 'patients with lesion labels'}, "
            "so no pseudo-healthy scan can be made. Convert a tissue source and a lesion source together."
        )
    if any(case.source == SOURCE and not case.derived_from for case in dataset.joint.cases.values()):
        raise InputError(f"{raw.description} has a source of its own called {SOURCE}. Rename it.")
    return patients


def export_scans(raw: RawDataset, folder: Path, fill_limit_ml: float) -> Iterator[Outcome]:
    """Write each pseudo-healthy T1 for the user to label, and leave the dataset as it is."""
    patients = find_patients(raw)
    folder.mkdir(parents=True, exist_ok=True)
    for patient in patients:
        try:
            _, _, result = _without_lesions(raw, patient, fill_limit_ml)
        except (Unsuitable, InputError) as error:
            yield _not_made(patient, error)
            continue
        write_image(folder / f"{SOURCE}_{patient}{FILE_ENDING}", result.scan.images[0], result.scan.grid)
        yield Outcome(patient, "exported", result.method)


def add_scans(raw: RawDataset, labeller: Labeller, fill_limit_ml: float) -> Iterator[Outcome]:
    """Add the patients that have no pseudo-healthy scan yet. The user's labels replace a scan's earlier ones."""
    patients = find_patients(raw)
    source = _describe_source(raw, patients)
    pictures = raw.folder / SOURCE / "pictures"
    for patient in patients:
        name = f"{SOURCE}_{patient}"
        cases = raw.dataset.joint.cases
        try:
            if name in cases and not (isinstance(labeller, FileLabeller) and labeller.file_of(name)):
                yield Outcome(patient, "kept", f"labelled by {cases[name].model_labelled}")
                continue
            scan, lesion, result = _without_lesions(raw, patient, fill_limit_ml)
            labels = labeller(name, result.scan)
        except (Unsuitable, InputError) as error:
            yield _not_made(patient, error)
            continue
        pictures.mkdir(parents=True, exist_ok=True)
        classes = sorted(source.annotates, key=raw.dataset.labels.__getitem__)
        draw_slices(
            pictures / f"{name}.png",
            result.scan.images[0],
            {"model-labelled tissue": np.searchsorted([0, *raw.dataset.labels_of("tissue")], labels)},
            scan.grid,
            classes,
            lesion,
            original=scan.images[0],
        )
        case = TrainingCase(SOURCE, cases[patient].subject, derived_from=patient, model_labelled=labeller.description)
        raw.add(name, case, source, result.scan, labels)
        yield Outcome(patient, "added", result.method)


def _without_lesions(raw: RawDataset, patient: str, fill_limit_ml: float) -> tuple[Scan, np.ndarray, PseudoHealthy]:
    scan, labels = raw.read(patient)
    if scan.lead:
        raise Unsuitable(f"it has no {raw.dataset.channels[0]}")
    # On a patient, the ignore label marks other pathology.
    lesion = ~np.isin(labels, [0, *raw.dataset.labels_of("tissue")])
    return scan, lesion, remove_lesions(scan, lesion, fill_limit_ml)


def _not_made(patient: str, error: Exception) -> Outcome:
    return Outcome(patient, "failed" if isinstance(error, InputError) else "skipped", str(error))


def _describe_source(raw: RawDataset, patients: list[str]) -> Source:
    """A lesion class is absent only if every patient's labels would have shown it."""
    dataset = raw.dataset
    origins = {dataset.source_of(patient) for patient in patients}
    lesions = dataset.classes_of("lesion")
    return Source(
        "tissue",
        tuple(name for name in dataset.channels if any(name in origin.modalities for origin in origins)),
        dataset.classes_of("tissue"),
        tuple(name for name in lesions if all(name in (*origin.annotates, *origin.absent) for origin in origins)),
    )

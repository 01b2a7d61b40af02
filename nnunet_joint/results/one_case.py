"""From one case's scans to its files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from nnunet_joint.brain.flags.labels import result_flags, stray_flags
from nnunet_joint.brain.measures.label_map import measured
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.dataset.nesting import Classes
from nnunet_joint.domain.findings import NOTES, Flag
from nnunet_joint.domain.preparation import Preparation
from nnunet_joint.domain.registry import domain_of
from nnunet_joint.errors import InputError, collected_cautions
from nnunet_joint.geometry.scan import Scan, require_first
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.inference.prediction import Prediction
from nnunet_joint.intake.cases import Visit
from nnunet_joint.io.inputs import Input
from nnunet_joint.io.nifti import write_image
from nnunet_joint.results.corrections import has_its_volumes, label_files, labels_record, read_edited
from nnunet_joint.results.records import InputRecord, Record, case_folder
from nnunet_joint.results.snapshot import Snapshot
from nnunet_joint.results.views import write_view
from nnunet_joint.support.cores import USING_PYTORCH
from nnunet_joint.support.files import digest

if TYPE_CHECKING:
    from nnunet_joint.inference.engine import Engine

FAILED_EXTRA = "failed extra"

_SEG = "segmentation.dcm"


@dataclass(frozen=True)
class Extras:
    """The files to write beside each label map."""

    probabilities: bool = False
    uncertainty: bool = False
    dicom_seg: bool = False

    def names(self, from_dicom: bool) -> list[str]:
        wanted = {
            "probabilities.nii.gz": self.probabilities,
            "uncertainty.nii.gz": self.uncertainty,
            _SEG: self.dicom_seg and from_dicom,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]


@dataclass(frozen=True, eq=False)
class Prepared:
    """A case as the network can take it, and the doubts so far."""

    inputs: Mapping[str, InputRecord]
    preparation: Preparation
    straightened: Scan
    flags: tuple[Flag, ...]


def recorded_inputs(case: Visit) -> dict[str, InputRecord]:
    return {name: InputRecord(str(each.path.absolute()), digest(each.files)) for name, each in case.inputs.items()}


def prepare(case: Visit, model: ModelFolder) -> Prepared:
    inputs, dataset = recorded_inputs(case), model.dataset
    with collected_cautions() as cautions:
        volumes = {dataset.channels.index(modality): each.read() for modality, each in case.inputs.items()}
    if model.needs_first:
        require_first(volumes, dataset.channels[0])
    preparation = domain_of(dataset).prepare(volumes, dataset)
    doubts = (*(Flag("enhanced T1", text) for text in case.doubts), *(Flag("warning", text) for text in cautions))
    return Prepared(inputs, preparation, preparation.straightened(), (*doubts, *preparation.flags))


def segment(
    case: Visit,
    ready: Prepared,
    started: Record,
    engine: "Engine",
    classes: Classes,
    output: Path,
    extras: Extras,
    *,
    keeps_labels: bool = False,
) -> Record:
    """Write a case's label map and extras, and measure it. Returns `started` with the results.

    If it `keeps_labels`, those that the folder holds count, edited or not. The network then runs only for an extra.
    """
    dataset, scan, folder = classes.dataset, ready.preparation.scan, case_folder(output, case.name)
    channels, done, prediction = dataset.channels, ready.preparation.done, None
    if ready.straightened is not scan:
        done = (*done, f"turned by {ready.preparation.tilt_degrees:.0f}° for the network")
    lead = case.inputs[channels[scan.lead]]
    folder.mkdir(parents=True, exist_ok=True)
    # The DICOM-SEG follows the labels.
    has_seg = keeps_labels and (folder / _SEG).exists()
    wanted = replace(extras, dicom_seg=extras.dicom_seg or has_seg).names(bool(lead.series))
    wanted = [name for name in wanted if name == _SEG or not (folder / name).exists()]
    with USING_PYTORCH, collected_cautions() as cautions:
        if not keeps_labels or set(wanted) - {_SEG}:
            prediction = engine.predict(ready.straightened, case.name).summed(classes.table)
            if ready.straightened is not scan:
                prediction = prediction.onto(scan, ready.preparation.turn)
        if keeps_labels:
            file, doubt = label_files(output, case.name)[0], started.uncertainty or 0
            labels = read_edited(file, scan.grid, dataset)
            predicted = started.labels.predicted if started.labels else None
            if predicted is None and not has_its_volumes(labels, scan.grid, started, dataset):
                predicted = "unknown"
        else:
            assert prediction
            file, labels, predicted = output / f"{case.name}.nii.gz", prediction.labels(), None
            doubt = float(prediction.uncertainty()[scan.mask].mean())
    record = measured(started, labels, scan, dataset)
    write_view(output, case.name, Snapshot.of(scan, labels, channels))
    writers = {_SEG: lambda path: _write_segmentation(path, labels, lead, dataset)}
    if (result := prediction) is not None:
        writers["probabilities.nii.gz"] = lambda path: write_image(path, _probabilities(result), scan.grid)
        writers["uncertainty.nii.gz"] = lambda path: write_image(path, result.uncertainty(), scan.grid)
    failures = [_failure_of(writers[name], folder / name) for name in wanted]
    if not keeps_labels:
        write_image(file, labels, scan.grid)
    flags = (
        *ready.flags,
        *result_flags(record.volumes_ml, doubt, scan, classes),
        *stray_flags(labels, dataset),
        *(Flag("warning", text) for text in cautions),
        *(Flag(FAILED_EXTRA, text) for text in failures if text),
        *(flag for flag in started.flags if flag.kind == "warning"),
    )
    written = (path for path in sorted(folder.iterdir()) if path.suffix != ".json")
    return replace(
        record,
        error=None,
        labels=labels_record(file, labels, scan.grid, predicted),
        inputs=ready.inputs,
        modalities=tuple(channels[channel] for channel in sorted(scan.images)),
        lead=channels[scan.lead],
        preparation=done,
        uncertainty=doubt,
        flags=tuple(sorted(dict.fromkeys(flags), key=lambda flag: flag.kind in NOTES)),
        files=tuple(path.relative_to(output).as_posix() for path in (file, *written)),
    )


def _failure_of(write: Callable[[Path], None], path: Path) -> str | None:
    """Whatever stops an extra, the label map stays."""
    try:
        write(path)
    except InputError as error:
        return f"{path.name} is not written: {error}"
    except OSError as error:
        return f"{path.name} is not written ({error.strerror}). Make room, and run the command again."
    except Exception as error:  # Its text may quote a header.
        return f"{path.name} is not written, as {type(error).__name__} was raised. Export the series again."
    return None


def _write_segmentation(path: Path, labels: np.ndarray, source: Input, dataset: JointDataset) -> None:
    from nnunet_joint.reports.dicom_seg import write_segmentation  # Slow to import.

    write_segmentation(path, labels, source, dataset)


def _probabilities(prediction: Prediction) -> np.ndarray:
    """(*space, class)."""
    result = np.empty((*prediction.scan.grid.shape, prediction.classes), np.float32, order="F")
    for label in range(result.shape[-1]):
        result[..., label] = prediction.probability(label)
    return result

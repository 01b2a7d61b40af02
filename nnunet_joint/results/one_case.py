"""From one case's scans to its files."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import cc3d
import numpy as np

from nnunet_joint.dataset.colours import class_colours
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.dataset.nesting import Classes
from nnunet_joint.errors import InputError, collected_cautions
from nnunet_joint.evaluation.slices import PLANES, View, focus_of, save_picture
from nnunet_joint.imaging.cases import Case, digest
from nnunet_joint.imaging.flags import NOTES, Flag
from nnunet_joint.imaging.harmonise import USING_PYTORCH
from nnunet_joint.imaging.inputs import Input
from nnunet_joint.imaging.nifti import write_image
from nnunet_joint.imaging.preparation import Preparation, prepare_scan
from nnunet_joint.imaging.scan import Scan, require_first
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.results.flags import result_flags
from nnunet_joint.results.records import InputRecord, Record, case_folder

if TYPE_CHECKING:
    from nnunet_joint.inference.engine import Engine, Prediction

FAILED_EXTRA = "failed extra"

_EDGE = 360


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
            "segmentation.dcm": self.dicom_seg and from_dicom,
        }
        return [name for name, is_wanted in wanted.items() if is_wanted]


def lesion_modality(modalities: tuple[str, ...]) -> str:
    """The one that shows most of a lesion."""
    return next((name for name in ("FLAIR", "T2", "T1c") if name in modalities), modalities[-1])


@dataclass(frozen=True, eq=False)
class Prepared:
    """A case as the network can take it, and the doubts so far."""

    inputs: Mapping[str, InputRecord]
    preparation: Preparation
    straightened: Scan
    flags: tuple[Flag, ...]


def recorded_inputs(case: Case) -> dict[str, InputRecord]:
    return {name: InputRecord(str(each.path.absolute()), digest(each.files)) for name, each in case.inputs.items()}


def prepare(case: Case, model: ModelFolder) -> Prepared:
    inputs, dataset = recorded_inputs(case), model.dataset
    with collected_cautions() as cautions:
        volumes = {dataset.channels.index(modality): each.read() for modality, each in case.inputs.items()}
    if model.needs_first:
        require_first(volumes, dataset.channels[0])
    preparation = prepare_scan(volumes, dataset.channels, dataset.steps)
    doubts = (*(Flag("enhanced T1", text) for text in case.doubts), *(Flag("warning", text) for text in cautions))
    return Prepared(inputs, preparation, preparation.straightened(), (*doubts, *preparation.flags))


def segment(
    case: Case, ready: Prepared, started: Record, engine: "Engine", classes: Classes, output: Path, extras: Extras
) -> Record:
    """Write a case's label map, pictures and extras. Returns `started` with the results."""
    dataset = classes.dataset
    channels, scan, done = dataset.channels, ready.preparation.scan, ready.preparation.done
    with USING_PYTORCH, collected_cautions() as cautions:
        prediction = engine.predict(ready.straightened, case.name).summed(classes.table)
    if ready.straightened is not scan:
        prediction = prediction.onto(scan, ready.preparation.turn)
        done = (*done, f"turned by {ready.preparation.tilt_degrees:.0f}° for the network")
    labels, uncertainty = prediction.labels(), prediction.uncertainty()
    volumes_ml, doubt = _volumes_ml(labels, scan, dataset), float(uncertainty[scan.brain].mean())
    modalities = tuple(channels[channel] for channel in sorted(scan.images))

    folder, shared = case_folder(output, case.name), case.inputs[channels[scan.lead]]
    folder.mkdir(parents=True, exist_ok=True)
    write_image(output / f"{case.name}.nii.gz", labels, scan.grid)
    _draw(folder, scan, labels, channels.index(lesion_modality(modalities)), dataset)
    writers = {
        "probabilities.nii.gz": lambda path: write_image(path, _probabilities(prediction), scan.grid),
        "uncertainty.nii.gz": lambda path: write_image(path, uncertainty, scan.grid),
        "segmentation.dcm": lambda path: _write_segmentation(path, labels, shared, dataset),
    }
    failures = [_failure_of(writers[name], folder / name) for name in extras.names(bool(shared.series))]
    flags = (
        *ready.flags,
        *result_flags(volumes_ml, doubt, scan, dataset),
        *(Flag("warning", text) for text in cautions),
        *(Flag(FAILED_EXTRA, text) for text in failures if text),
        *started.flags,
    )
    return replace(
        started,
        inputs=ready.inputs,
        modalities=modalities,
        lead=channels[scan.lead],
        preparation=done,
        volumes_ml=volumes_ml,
        lesion_count=int(cc3d.connected_components(np.isin(labels, dataset.labels_of("lesion")), return_N=True)[1]),
        uncertainty=doubt,
        flags=tuple(sorted(flags, key=lambda flag: flag.kind in NOTES)),
        files=(f"{case.name}.nii.gz", *(path.relative_to(output).as_posix() for path in sorted(folder.iterdir()))),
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
    from nnunet_joint.results.dicom_seg import write_segmentation  # Slow to import.

    write_segmentation(path, labels, source, dataset)


def _volumes_ml(labels: np.ndarray, scan: Scan, dataset: JointDataset) -> dict[str, float]:
    counts = np.bincount(labels[scan.brain], minlength=len(dataset.labels))
    return {
        name: int(sum(counts[dataset.labels[member]] for member in members)) * scan.grid.voxel_ml
        for name, members in dataset.measures.items()
    }


def _probabilities(prediction: "Prediction") -> np.ndarray:
    """(*space, class)."""
    result = np.empty((*prediction.scan.grid.shape, len(prediction.probabilities)), np.float32, order="F")
    for label in range(result.shape[-1]):
        result[..., label] = prediction.probability(label)
    return result


def _draw(folder: Path, scan: Scan, labels: np.ndarray, second: int, dataset: JointDataset) -> None:
    """In each plane: the lead, a second modality, all labels, and the outlines of the lesions."""
    lesions, colours = dataset.labels_of("lesion"), class_colours(dataset.class_names)
    point = focus_of(labels, lesions, scan)
    for plane in PLANES:
        view = View(scan, plane, point[PLANES[plane][0]], _EDGE, radiological=True)
        layers = {
            "shared": view.grey(scan.images[scan.lead]),
            "second": view.grey(scan.images[second]),
            "labels": view.coloured(labels, colours),
            "outlines": view.coloured(labels, colours, outlined=lesions),
        }
        for name, picture in layers.items():
            save_picture(folder / f"{plane}-{name}.webp", picture)

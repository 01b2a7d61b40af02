"""From one case's scans to its files."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import cc3d
import numpy as np

from nnunet_joint.dataset.colours import class_colours
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import collected_cautions
from nnunet_joint.evaluation.slices import PLANES, View, focus_of, save_picture
from nnunet_joint.imaging.harmonise import USING_PYTORCH, Harmonised, Step, harmonise
from nnunet_joint.imaging.nifti import write_image
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.intake.cases import Case, digest
from nnunet_joint.results.flags import input_flags, result_flags
from nnunet_joint.results.records import Flag, InputRecord, Record, case_folder

if TYPE_CHECKING:
    from nnunet_joint.inference.engine import Engine, Prediction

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
    harmonised: Harmonised
    flags: tuple[Flag, ...]


def recorded_inputs(case: Case) -> dict[str, InputRecord]:
    return {name: InputRecord(str(each.path.absolute()), digest(each.files)) for name, each in case.inputs.items()}


def prepare(case: Case, dataset: JointDataset) -> Prepared:
    inputs = recorded_inputs(case)
    with collected_cautions() as cautions:
        volumes = {dataset.channels.index(modality): each.read() for modality, each in case.inputs.items()}
        harmonised = harmonise(volumes, _steps(dataset))
    flags = (*input_flags(volumes, harmonised, dataset.channels), *(Flag("warning", text) for text in cautions))
    return Prepared(inputs, harmonised, flags)


def segment(
    case: Case, ready: Prepared, started: Record, engine: "Engine", dataset: JointDataset, output: Path, extras: Extras
) -> Record:
    """Write a case's label map, pictures and extras. Returns `started` with the results."""
    channels, prepared = dataset.channels, ready.harmonised
    with USING_PYTORCH, collected_cautions() as cautions:
        prediction = engine.predict(prepared.scan, case.name)
    flags = (*ready.flags, *(Flag("warning", text) for text in cautions))
    scan, labels, uncertainty = prepared.scan, prediction.labels(), prediction.uncertainty()
    volumes_ml, doubt = _volumes_ml(labels, scan, dataset), float(uncertainty[scan.brain].mean())
    modalities = tuple(channels[channel] for channel in sorted(scan.images))

    folder, shared = case_folder(output, case.name), case.inputs[channels[0]]
    folder.mkdir(parents=True, exist_ok=True)
    _draw(folder, scan, labels, channels.index(lesion_modality(modalities)), dataset)
    if extras.probabilities:
        write_image(folder / "probabilities.nii.gz", _probabilities(prediction), scan.grid)
    if extras.uncertainty:
        write_image(folder / "uncertainty.nii.gz", uncertainty, scan.grid)
    if extras.dicom_seg and shared.series:
        from nnunet_joint.results.dicom_seg import write_segmentation  # Slow to import.

        write_segmentation(folder / "segmentation.dcm", labels, shared, dataset)
    write_image(output / f"{case.name}.nii.gz", labels, scan.grid)
    return replace(
        started,
        inputs=ready.inputs,
        modalities=modalities,
        preparation=_described(prepared, channels),
        volumes_ml=volumes_ml,
        lesion_count=int(cc3d.connected_components(np.isin(labels, dataset.labels_of("lesion")), return_N=True)[1]),
        uncertainty=doubt,
        flags=(*result_flags(volumes_ml, doubt, scan, dataset), *flags),
        files=(f"{case.name}.nii.gz", *(path.relative_to(output).as_posix() for path in sorted(folder.iterdir()))),
    )


def _steps(dataset: JointDataset) -> list[Step]:
    wanted: Mapping[Step, bool] = {"strip": not dataset.has_skull, "register": True, "n4": dataset.is_debiased}
    return [step for step, is_wanted in wanted.items() if is_wanted]


def _described(prepared: Harmonised, channels: tuple[str, ...]) -> tuple[str, ...]:
    return (
        *(["skull removed"] if prepared.stripped else []),
        *(f"{channels[c]} moved by {prepared.motions[c].distance_mm:.1f} mm" for c in prepared.moved),
        *(f"bias of {channels[c]} corrected" for c in prepared.debiased),
    )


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
    """In each plane: channel 0, a second modality, all labels, and the outlines of the lesions."""
    lesions, colours = dataset.labels_of("lesion"), class_colours(dataset.class_names)
    point = focus_of(labels, lesions, scan)
    for plane in PLANES:
        view = View(scan, plane, point[PLANES[plane][0]], _EDGE, radiological=True)
        layers = {
            "shared": view.grey(scan.images[0]),
            "second": view.grey(scan.images[second]),
            "labels": view.coloured(labels, colours),
            "outlines": view.coloured(labels, colours, outlined=lesions),
        }
        for name, picture in layers.items():
            save_picture(folder / f"{plane}-{name}.webp", picture)

"""The three ways in which a pseudo-healthy scan gets its tissue labels."""

import random
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from dataset_conversion.raw import RawDataset
from nnunet_joint import starter
from nnunet_joint.brain.classes import FREESURFER_GROUPINGS
from nnunet_joint.brain.groupings import nesting_of, regrouped
from nnunet_joint.brain.pseudo_healthy.atlases import Atlas, label_by_atlases
from nnunet_joint.brain.pseudo_healthy.removal import Unsuitable
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.geometry.grid import resample
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.inference.engine import Engine
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.io.formats import ENDINGS, read_labels

NUMBERINGS = ("freesurfer", "dataset")

# Labels that were made on the scan stay inside its brain, and cover all of it but the fluid.
_MOST_OUTSIDE = 0.03
_LEAST_COVERED = 0.5


class AtlasLabeller:
    """Registers the dataset's controls to the scan, and sharpens their votes with its intensities."""

    description = "multi-atlas registration"

    def __init__(self, raw: RawDataset, count: int) -> None:
        dataset = raw.dataset
        self.raw = raw
        self.tissues = dataset.labels_of("tissue")
        names = {dataset.class_names[label - 1] for label in self.tissues}
        sources = {case: dataset.source_of(case) for case in raw.originals("tissue")}
        controls = [
            case
            for case, source in sources.items()
            if names <= {*dataset.levels_of(source), *source.absent} and dataset.channels[0] in source.modalities
        ]
        if not controls:
            raise InputError(
                f"{raw.description} has no control that annotates every tissue, to serve as an atlas. "
                "Add one, or give labels with --labels."
            )
        self.controls = random.Random(0).sample(controls, min(count, len(controls)))

    @cached_property
    def atlases(self) -> list[Atlas]:
        return [Atlas.of(case, *self.raw.read(case), self.tissues) for case in self.controls]

    def __call__(self, name: str, scan: Scan) -> np.ndarray:
        # A T2 shows fluid best, and further modalities beside it add nothing.
        channels = {self.raw.dataset.channels[channel]: channel for channel in scan.images}
        used = (0, channels.get("T2", channels.get("FLAIR", 0)))
        rows = label_by_atlases(replace(scan, images={channel: scan.images[channel] for channel in used}), self.atlases)
        return np.array([0, *self.tissues], np.min_scalar_type(max(self.tissues)))[rows]


class StarterLabeller:
    """Predicts the tissue with the starter model, from all the modalities that it knows."""

    description = "the starter model"

    def __init__(self, raw: RawDataset) -> None:
        dataset = raw.dataset
        model = ModelFolder.at(starter.MODEL, None, "checkpoint_final.pth")
        grouping = dataset.joint.grouping if dataset.joint.grouping == "himmetoglu" else None
        self.classes = regrouped(model.dataset, grouping, "The starter model")
        self.channels = dataset.channels
        own = self.classes.dataset
        nesting = nesting_of(dataset.joint.grouping, dataset.joint.regions)
        tissues = [name for name in dataset.class_names if dataset.joint.classes[name] == "tissue"]
        wholes = {name: nesting.within([name.removeprefix("other_")], own.class_names) for name in tissues}
        if foreign := [name for name in tissues if not wholes[name]] or ({dataset.channels[0]} - {*own.channels}):
            raise InputError(
                f"{raw.description} has {min(foreign)}, which the starter model lacks. Leave --starter out."
            )
        # The dataset's label for each of the model's. A part is written after its whole, and so replaces it.
        self.table = [0] * (len(own.joint.classes) + 1)
        for name in sorted(tissues, key=lambda name: -len(wholes[name])):
            for member in wholes[name]:
                self.table[own.labels[member]] = dataset.labels[name]
        self.engine = Engine(model, None)

    def __call__(self, name: str, scan: Scan) -> np.ndarray:
        named = {self.channels[channel]: image for channel, image in scan.images.items()}
        known = self.classes.dataset.channels
        images = {known.index(key): image for key, image in named.items() if key in known}
        prediction = self.engine.predict(replace(scan, images=images), name).summed(self.classes.table)
        # The scan has no lesion, so the tissue beneath any that is predicted counts.
        lesions = self.classes.dataset.labels_of("lesion")
        return prediction.summed([None if own in lesions else new for own, new in enumerate(self.table)]).labels()


class FileLabeller:
    """Takes the label maps that the user made of the exported scans, aligned by their headers."""

    def __init__(self, raw: RawDataset, numbering: str, folder: Path) -> None:
        if numbering not in NUMBERINGS:
            raise InputError(f"--labels has no numbering {numbering!r}. {suggestion(numbering, NUMBERINGS)}")
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder. Give --labels the folder of the label maps.")
        self.numbering = numbering
        self.folder = folder
        self.labels = raw.dataset.labels
        self.description = f"the user's program, in the numbering {numbering}"
        tissues = raw.dataset.classes_of("tissue")
        known: Mapping[str, tuple[int, ...]] = (
            FREESURFER_GROUPINGS[raw.dataset.joint.grouping]
            if numbering == "freesurfer"
            else {name: (self.labels[name],) for name in tissues}
        )
        if foreign := [name for name in tissues if name not in known]:
            raise InputError(
                f"{raw.description} has the class {foreign[0]}, for which we know no labels of FreeSurfer's. "
                "Number your maps as the dataset does, and give --labels dataset."
            )
        self.values = {name: known[name] for name in tissues}

    def file_of(self, name: str) -> Path | None:
        candidates = [*(f"{name}{ending}" for ending in ENDINGS), f"{name}/mri/aseg.mgz"]
        found = [path for path in map(self.folder.joinpath, candidates) if path.exists()]
        if len(found) > 1:
            raise InputError(f"{found[0]} and {found[1]} both label {name}. Keep one.")
        return found[0] if found else None

    def __call__(self, name: str, scan: Scan) -> np.ndarray:
        if (path := self.file_of(name)) is None:
            raise Unsuitable(f"{self.folder} holds no {name}.nii.gz, .mgz or {name}/mri/aseg.mgz")
        given, grid = read_labels(path)
        found = set(np.unique(given).tolist())
        remedy = f"Check that it labels {name} in the numbering {self.numbering}."
        if lacking := [tissue for tissue, values in self.values.items() if found.isdisjoint(values)]:
            raise InputError(f"{path} holds no {', '.join(lacking)}. {remedy}")
        if self.numbering == "dataset" and (foreign := found.difference([0], *self.values.values())):
            raise InputError(f"{path} holds label {min(foreign)}, which is no tissue of the dataset. {remedy}")
        labels = np.zeros(given.shape, np.min_scalar_type(len(self.labels)))
        for tissue, values in self.values.items():
            labels[np.isin(given, values)] = self.labels[tissue]
        aligned = resample(labels, grid, scan.grid, labels=True) * scan.mask
        outside = 1 - resample(scan.mask, scan.grid, grid, labels=True)[labels > 0].mean()
        covered = np.count_nonzero(aligned) / np.count_nonzero(scan.mask)
        if outside > _MOST_OUTSIDE or covered < _LEAST_COVERED:
            raise InputError(
                f"{path} is on another grid than {name}: by its header, {outside:.0%} of it lies outside the brain, "
                f"of which it covers {covered:.0%}. Label the scan that --export writes, in that scan's own space."
            )
        return aligned


Labeller = AtlasLabeller | StarterLabeller | FileLabeller

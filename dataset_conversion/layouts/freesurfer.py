"""A folder of subjects that FreeSurfer's recon-all has processed, as ADNI's and HCP's are."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy import ndimage

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.patterns import by_patterns
from nnunet_joint.brain.classes import FREESURFER_GROUPINGS
from nnunet_joint.dataset.description import Grouping
from nnunet_joint.geometry.masks import bounding_box
from nnunet_joint.geometry.volume import Volume

_WITH_SKULL = ("nu", "T1", "orig")
# Each part's files, the best first.
_CHOICES = {"T1": ("norm", "brain", "brainmask", *_WITH_SKULL), LABELS: ("aparc+aseg", "aseg")}
_TEMPLATES = re.compile(r"fsaverage.*|cvs_avg35.*|V1_average|[lr]h\.EC_average", re.IGNORECASE)
# A subject as BIDS and ADNI name it.
_SUBJECT = re.compile(r"sub-[a-z\d]+|\d{3}_S_\d{4,}", re.IGNORECASE)
_WHITE_MATTER = (2, 41)
_HYPOINTENSITIES = (77, 78, 79)
_CALLOSUM = FREESURFER_GROUPINGS["structures"]["corpus_callosum"]
# FreeSurfer's mri_cc takes a slab of about twice this from the white matter.
_CALLOSUM_MM = 2.5


def find(folder: Path) -> Iterator[SourceFile]:
    files = list(by_patterns({name: f"{{subject}}/mri/{name}" for each in _CHOICES.values() for name in each})(folder))
    have = {(file.path.parent, file.part) for file in files}
    # The longitudinal stream names its results VISIT.long.SUBJECT.
    bases = {visit: base for visit, _, base in (file.case.partition(".long.") for file in files) if base}
    for file in files:
        part = next(part for part, names in _CHOICES.items() if file.part in names)
        best = next(name for name in _CHOICES[part] if (file.path.parent, name) in have)
        if file.part == best and not _TEMPLATES.fullmatch(file.case):
            name = bases.get(file.case.partition(".long.")[0], file.case)
            match = _SUBJECT.search(name)
            subject = match[0] if match else name
            yield replace(file, part=part, subject=subject, has_skull=best in _WITH_SKULL)


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    """A hypointensity is a lesion, but FreeSurfer finds too little of one to teach that class."""
    doubtful = {"white_matter_lesion": (*_HYPOINTENSITIES, 25, 57)}
    sideless = _HYPOINTENSITIES if grouping == "structures" else ()
    looks = {"fluid": (24, 72), "lesion": doubtful["white_matter_lesion"], "grey": (80,), "white": (85,)}
    return Labelling(
        FREESURFER_GROUPINGS[grouping],
        background=range(256),
        ignore=sideless,
        doubtful=doubtful,
        grouping=grouping,
        painted_as=FREESURFER_GROUPINGS["structures"] | looks,
        completed=with_callosum if grouping == "structures" else None,
    )


def with_callosum(labels: Volume) -> Volume:
    """A map that has none gets one where the white matter of the two sides meets."""
    voxels, spacing_mm = labels.voxels, labels.grid.spacing_mm
    if np.isin(voxels, _CALLOSUM).any():
        return labels
    reach = np.ceil(_CALLOSUM_MM / spacing_mm).astype(int)
    left, right = (ndimage.maximum_filter(voxels == white, 2 * reach + 1) for white in _WHITE_MATTER)
    if not (left & right).any():
        return labels
    voxels = voxels.astype(np.promote_types(voxels.dtype, np.uint8))
    middle = voxels[bounding_box(left & right)]
    far = np.maximum(*(ndimage.distance_transform_edt(middle != white, spacing_mm) for white in _WHITE_MATTER))
    middle[np.isin(middle, _WHITE_MATTER) & (far <= _CALLOSUM_MM)] = _CALLOSUM[2]
    return replace(labels, voxels=voxels)


LAYOUT = Layout(
    find,
    "SUBJECT/mri/aparc+aseg.mgz or aseg.mgz, with any norm.mgz or T1.mgz",
    labelling,
    healthy=True,
    model_labelled="FreeSurfer",
    paints=True,
)

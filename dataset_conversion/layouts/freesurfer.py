"""A folder of subjects that FreeSurfer's recon-all has processed, as ADNI's and HCP's are."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dataset_conversion.layout import LABELS, Found, Labelling, Layout
from dataset_conversion.patterns import by_patterns
from nnunet_joint.dataset.classes import FREESURFER_GROUPINGS
from nnunet_joint.dataset.description import Grouping

_WITH_SKULL = ("nu", "T1", "orig")
# Each part's files, the best first.
_CHOICES = {"T1": ("norm", "brain", "brainmask", *_WITH_SKULL), LABELS: ("aparc+aseg", "aseg")}
_TEMPLATES = re.compile(r"fsaverage.*|cvs_avg35.*|V1_average|[lr]h\.EC_average", re.IGNORECASE)
# A subject as BIDS and ADNI name it.
_SUBJECT = re.compile(r"sub-[a-z\d]+|\d{3}_S_\d{4,}", re.IGNORECASE)
_HYPOINTENSITIES = (77, 78, 79)


def find(folder: Path) -> Iterator[Found]:
    files = list(by_patterns({name: f"{{subject}}/mri/{name}" for each in _CHOICES.values() for name in each})(folder))
    have = {(file.path.parent, file.part) for file in files}
    # The longitudinal stream names its results VISIT.long.SUBJECT.
    bases = {visit: base for visit, _, base in (file.case.partition(".long.") for file in files) if base}
    for file in files:
        part = next(part for part, names in _CHOICES.items() if file.part in names)
        best = next(name for name in _CHOICES[part] if (file.path.parent, name) in have)
        if file.part == best and not _TEMPLATES.fullmatch(file.case):
            name = bases.get(file.case.partition(".long.")[0], file.case)
            subject = match[0] if (match := _SUBJECT.search(name)) else name
            yield replace(file, part=part, subject=subject, has_skull=best in _WITH_SKULL)


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    """A hypointensity is a lesion, but FreeSurfer finds too little of one to teach that class."""
    doubtful = {"white_matter_lesion": (*_HYPOINTENSITIES, 25, 57)}
    sideless = _HYPOINTENSITIES if grouping == "structures" else ()
    looks = {"fluid": (24, 72), "lesion": doubtful["white_matter_lesion"], "grey": (80,), "white": (85,)}
    painted_as = FREESURFER_GROUPINGS["structures"] | looks
    return Labelling(FREESURFER_GROUPINGS[grouping], range(256), sideless, doubtful, False, grouping, painted_as)


LAYOUT = Layout(
    find,
    "SUBJECT/mri/aparc+aseg.mgz or aseg.mgz, with any norm.mgz or T1.mgz",
    labelling,
    healthy=True,
    model_labelled="FreeSurfer",
    paints=True,
)

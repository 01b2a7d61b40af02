"""What the editions of the BraTS challenge share."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.patterns import by_patterns

_UNTIL_2021: dict[str, str | Sequence[str]] = {
    "T1": "{subject}_t1",
    "T1c": "{subject}_t1ce",
    "T2": "{subject}_t2",
    "FLAIR": "{subject}_flair",
    # The second is case 355 of 2020.
    LABELS: ("{subject}_seg", "{subject}/W39_1998.09.19_Segm"),
}
_FROM_2023 = {"T1": "t1n", "T1c": "t1c", "T2": "t2w", "FLAIR": "t2f", LABELS: "seg"}

# What is left of a name is the same in 2017 to 2019, and again from 2021 on. The last digits number a patient's visits.
_EDITION_AND_VISIT = re.compile(r"^brats(1[789]_|2021_|-gli-)|(?<=\d{5})-\d{3}$", re.IGNORECASE)


def until_2021() -> Layout:
    classes = {"necrosis": (1,), "oedema": (2,), "enhancing": (4,)}
    return _layout(_UNTIL_2021, "CASE_t1.nii.gz, _t1ce, _t2 and _flair with CASE_seg.nii.gz", classes)


def from_2023(**further: tuple[int]) -> Layout:
    patterns = {part: f"{{subject}}-{suffix}" for part, suffix in _FROM_2023.items()}
    classes = {"necrosis": (1,), "oedema": (2,), "enhancing": (3,), **further}
    return _layout(patterns, "CASE-t1n.nii.gz, -t1c, -t2w and -t2f with CASE-seg.nii.gz", classes)


def _layout(patterns: Mapping[str, str | Sequence[str]], naming: str, classes: Mapping[str, tuple[int]]) -> Layout:
    def find(folder: Path) -> Iterator[SourceFile]:
        return (replace(file, subject=_EDITION_AND_VISIT.sub("", file.case)) for file in by_patterns(patterns)(folder))

    # Where no cavity is labelled, the scans are from before surgery.
    return Layout(find, naming, Labelling(classes), absent=("resection_cavity",), cohort="brats")

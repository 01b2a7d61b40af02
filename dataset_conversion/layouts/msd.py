"""A brain task of the Medical Segmentation Decathlon: all modalities in one 4D file. Its test cases have no labels."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from dataset_conversion.layout import LABELS, Found, Labelling, Layout
from dataset_conversion.layouts._described import by_name, description, numbered
from dataset_conversion.patterns import by_patterns
from nnunet_joint.brain.names import modality_named
from nnunet_joint.dataset.description import Grouping

# Task01_BrainTumour, for a copy without its dataset.json.
_TASK_1 = {
    "modality": {"0": "FLAIR", "1": "T1w", "2": "t1gd", "3": "T2w"},
    "labels": {"1": "edema", "2": "non-enhancing tumor", "3": "enhancing tumour"},
}


def _numbered(folder: Path, key: str) -> dict[int, str]:
    path, content = description(folder) or (folder, _TASK_1)
    return numbered(content, key, path)


def find(folder: Path) -> Iterator[Found]:
    files = list(by_patterns({"images": "imagesTr/{subject}", LABELS: "labelsTr/{subject}"})(folder))
    if not {file.case for file in files if file.part == LABELS} & {file.case for file in files if file.part != LABELS}:
        return
    modalities = [name for _, name in sorted(_numbered(folder, "modality").items())]
    for file in files:
        if file.part == LABELS:
            yield file
            continue
        for index, name in enumerate(modalities):
            yield replace(file, part=modality_named(name), volume=(index, len(modalities)), may_be_blank=True)


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    return by_name(_numbered(folder, "labels").items())


LAYOUT = Layout(find, "imagesTr/CASE.nii.gz with labelsTr/CASE.nii.gz", labelling)

"""Label maps without scans, a file for each subject: in FreeSurfer's numbering, or in the one that a recipe gives."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.layouts import freesurfer
from dataset_conversion.scan_files import image_files, read_scan_file
from nnunet_joint.brain.classes import OUTER_FLUID
from nnunet_joint.dataset.description import Grouping
from nnunet_joint.errors import InputError

# SynthSeg's maps have further values for the choroid plexus (31, 63), and for lesions of the white matter (2, 41).
_ALIKE = {31: (136, 137), 63: (163, 164), 2: (25,), 41: (57,)}
# The rest of the head, in SAMSEG's maps and in SynthSeg's.
_HEAD = (*range(256, 260), *range(500, 531))


def find(folder: Path) -> Iterator[SourceFile]:
    """A subject is named by its path, without the parts that all paths have in common."""
    files = {path: name.split("/") for path, name in image_files(folder)}
    common = set.intersection(*map(set, files.values())) if len(files) > 1 else set()
    for path, parts in files.items():
        name = "_".join(part for part in parts if part not in common) if common else ""
        yield SourceFile(name or parts[-1], name or parts[-1], LABELS, path)


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    def widened(classes: Mapping[str, Collection[int]]) -> dict[str, tuple[int, ...]]:
        return {name: (*own, *(v for value in own for v in _ALIKE.get(value, ()))) for name, own in classes.items()}

    known = freesurfer.labelling(folder, grouping)
    classes = widened(known.classes)
    if grouping == "structures" and _shows_heads(folder):
        classes[OUTER_FLUID] = (24,)
    return replace(known, classes=classes, background=(*known.background, *_HEAD), painted_as=widened(known.painted_as))


def _shows_heads(folder: Path) -> bool:
    """In a map of a whole head, 24 is all the fluid around the brain. In FreeSurfer's own, it is a speck."""
    for path, _ in image_files(folder):
        with suppress(InputError):  # Checking the case will tell.
            return bool(np.isin(read_scan_file(path, series=False)[0].voxels[::4, ::4, ::4], _HEAD).any())
    return False


LAYOUT = Layout(find, "CASE.nii.gz, a label map", labelling, healthy=True, generic=True, paints=True)

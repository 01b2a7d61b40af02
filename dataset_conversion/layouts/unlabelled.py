"""A hospital's scans without labels, for the trainers that adapt to them."""

import re
from collections.abc import Iterator
from pathlib import Path

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.layouts import bids
from dataset_conversion.scan_files import image_files
from nnunet_joint.brain.classes import MODALITIES
from nnunet_joint.brain.names import modality_named

# The longest ending that names a modality wins: CASE_t2_flair is a FLAIR.
_SEPARATOR = re.compile(r"[-_ /]")


def find(folder: Path) -> Iterator[SourceFile]:
    if in_bids := [file for file in bids.find(folder) if file.part != LABELS]:
        yield from in_bids
        return
    for path, name in image_files(folder):
        tail = "/".join(name.split("/")[-2:])
        for gap in _SEPARATOR.finditer(tail, max(tail.find("/"), 0)):
            if (modality := modality_named(tail[gap.end() :])) in MODALITIES:
                case = tail[: gap.start()].rpartition("/")[2]
                yield SourceFile(case, case, modality, path)
                break


LAYOUT = Layout(find, "CASE_t1.nii.gz or CASE/t1.nii.gz, and any of t1ce, t2 and flair; or BIDS", Labelling({}))

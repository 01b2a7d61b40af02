"""The multiple sclerosis of MSLesSeg (Guarnera et al. 2025)."""

import re
from collections.abc import Iterator
from pathlib import Path

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.scan_files import image_files
from nnunet_joint.brain.classes import TUMOUR

_PARTS = {"T1": "T1", "T2": "T2", "FLAIR": "FLAIR", "MASK": LABELS}
# In P1_T2_T1, T2 is the time point and T1 the contrast. Test patients have one time point, and do not name it.
_FILE = re.compile(r"/(?P<case>(?P<subject>P\d+)(_T\d+)?)_(?P<part>T1|T2|FLAIR|MASK)$")


def find(folder: Path) -> Iterator[SourceFile]:
    for path, name in image_files(folder):
        if match := _FILE.search(name.upper()):
            yield SourceFile(match["case"], match["subject"], _PARTS[match["part"]], path)


LAYOUT = Layout(
    find,
    "P1_T1_T1.nii.gz, P1_T1_T2 and P1_T1_FLAIR with P1_T1_MASK.nii.gz",
    Labelling({"white_matter_lesion": (1,)}, mask=True),
    absent=TUMOUR,
    labels_on="FLAIR",
)

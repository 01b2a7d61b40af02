"""The multiple sclerosis of the MSSEG 2016 challenge, in either of its releases. Each centre is a source."""

import re
from collections.abc import Iterator
from pathlib import Path

from dataset_conversion.layout import LABELS, Labelling, Layout, SourceFile
from dataset_conversion.scan_files import image_files
from nnunet_joint.brain.classes import TUMOUR

_PARTS = {
    "t1_preprocessed": "T1",
    "gado_preprocessed": "T1c",
    "t2_preprocessed": "T2",
    "flair_preprocessed": "FLAIR",
    "consensus": LABELS,
}
# Training and Testing each number their patients from 1. The first release starts a patient's name with the centre.
_CASES = (
    re.compile(r"(?:/(?P<set>training|testing))?/center_(?P<centre>\d+)/(?P<name>patient_\d+)/[^/]+/(?P<file>\w+)$"),
    re.compile(r"(?P<set>)/(?P<name>(?P<centre>\d\d)\d{3}[a-z]{4})/(?P<file>\w+)$"),
)


def find(folder: Path) -> Iterator[SourceFile]:
    for path, name in image_files(folder):
        match = next(filter(None, (pattern.search(name.lower()) for pattern in _CASES)), None)
        if match and match["file"] in _PARTS:
            case = "_".join(filter(None, match.group("set", "name")))
            yield SourceFile(case, case, _PARTS[match["file"]], path, site=f"centre{match['centre']}")


LAYOUT = Layout(
    find,
    "Center_01/Patient_01/Preprocessed_Data/T1_preprocessed.nii.gz, GADO_, T2_ and FLAIR_ with Masks/Consensus.nii.gz",
    Labelling({"white_matter_lesion": (1,)}, mask=True),
    absent=TUMOUR,
    labels_on="FLAIR",
)

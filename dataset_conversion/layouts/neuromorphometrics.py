"""Stripped T1 scans with the labels of Neuromorphometrics, Inc., as in the MICCAI 2012 multi-atlas challenge."""

from pathlib import Path

from dataset_conversion.layout import LABELS, Labelling, Layout
from dataset_conversion.patterns import by_patterns
from nnunet_joint.dataset.description import Grouping

_STANDARD = {
    "grey_matter": (31, 32, 47, 48, 65, 66, 75, 76, *range(100, 208)),
    "white_matter": (44, 45),
    "basal_ganglia": (23, 30, 36, 37, *range(55, 61)),
    "ventricles": (4, 11, 15, *range(49, 53)),
    "cerebellum": (*range(38, 42), 71, 72, 73),
    "brainstem": (35, 61, 62),
}
_HIMMETOGLU = _STANDARD | {
    "grey_matter": (65, 66, 69, 75, 76, *range(100, 208)),
    "basal_ganglia": (*_STANDARD["basal_ganglia"], 31, 32, 47, 48),
    "ventricles": (4, 15, *range(49, 53)),
}


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    """Its six tissues stand for sets of FreeSurfer's structures."""
    if grouping == "himmetoglu":
        return Labelling(_HIMMETOGLU, background=range(100), grouping=grouping)
    return Labelling(_STANDARD, background=range(100))


LAYOUT = Layout(
    by_patterns({"T1": "{subject}_SS", LABELS: "{subject}_glm"}),
    "CASE_SS.nii.gz with CASE_glm.nii.gz",
    labelling,
    healthy=True,
)

"""Stripped T1 scans with the labels of Neuromorphometrics, Inc., as in the MICCAI 2012 multi-atlas challenge."""

from dataset_conversion.layout import LABELS, Layout, by_suffix

LAYOUT = Layout(
    role="tissue",
    find=by_suffix({"_SS": "T1", "_glm": LABELS}),
    naming="CASE_SS.nii.gz with CASE_glm.nii.gz",
    classes={
        "grey_matter": (31, 32, 47, 48, 65, 66, 75, 76, *range(100, 208)),
        "white_matter": (44, 45),
        "basal_ganglia": (23, 30, 36, 37, *range(55, 61)),
        "ventricles": (4, 11, 15, *range(49, 53)),
        "cerebellum": (*range(38, 42), 71, 72, 73),
        "brainstem": (35, 61, 62),
    },
    background=range(100),
    healthy=True,
)

"""The white-matter hyperintensities of the WMH 2017 challenge. Label 2 is other pathology."""

from dataset_conversion.layout import LABELS, Labelling, Layout
from dataset_conversion.patterns import by_patterns
from nnunet_joint.brain.classes import TUMOUR

LAYOUT = Layout(
    by_patterns({"T1": "{subject}/pre/T1", "FLAIR": "{subject}/pre/FLAIR", LABELS: "{subject}/wmh"}),
    "CASE/pre/T1.nii.gz and FLAIR.nii.gz with CASE/wmh.nii.gz",
    Labelling({"white_matter_lesion": (1,)}, ignore=(2,)),
    absent=TUMOUR,
    labels_on="FLAIR",
)

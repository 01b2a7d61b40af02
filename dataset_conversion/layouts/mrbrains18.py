"""The MRBrainS18 challenge, which labels both tissue and lesions. 5 is outer fluid, 9 infarction and 10 other."""

from dataset_conversion.layout import LABELS, Labelling, Layout
from dataset_conversion.patterns import by_patterns
from nnunet_joint.brain.classes import TUMOUR

_CLASSES = {
    "grey_matter": (1,),
    "basal_ganglia": (2,),
    "white_matter": (3,),
    "white_matter_lesion": (4,),
    "ventricles": (6,),
    "cerebellum": (7,),
    "brainstem": (8,),
}

LAYOUT = Layout(
    by_patterns({"T1": "{subject}/pre/reg_T1", "FLAIR": "{subject}/pre/FLAIR", LABELS: "{subject}/segm"}),
    "CASE/pre/reg_T1.nii.gz and FLAIR.nii.gz with CASE/segm.nii.gz",
    Labelling(_CLASSES, background=(0, 5), ignore=(9, 10)),
    absent=TUMOUR,
    labels_on="FLAIR",
)

"""The standard modalities, classes and regions. Their order here is their order in a dataset."""

from nnunet_joint.dataset.description import Task

MODALITIES = ("T1", "T1c", "T2", "FLAIR")

CLASSES: dict[str, Task] = {
    "grey_matter": "tissue",
    "white_matter": "tissue",
    "basal_ganglia": "tissue",
    "ventricles": "tissue",
    "cerebellum": "tissue",
    "brainstem": "tissue",
    "necrosis": "lesion",
    "oedema": "lesion",
    "enhancing": "lesion",
}

# BraTS scores these two and the class `enhancing`.
REGIONS = {
    "whole_tumour": ("necrosis", "oedema", "enhancing"),
    "tumour_core": ("necrosis", "enhancing"),
}

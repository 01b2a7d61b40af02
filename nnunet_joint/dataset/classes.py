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

# The structures of FreeSurfer's aseg and aparc+aseg in each class. All others are background.
FREESURFER = {
    "grey_matter": (3, 42, 17, 18, 53, 54, 80, *range(1000, 1036), *range(2000, 2036)),
    "white_matter": (2, 41, 77, 30, 62, *range(251, 256)),
    "basal_ganglia": (10, 11, 12, 13, 26, 49, 50, 51, 52, 58),
    "ventricles": (4, 5, 14, 15, 43, 44, 72, 31, 63),
    "cerebellum": (7, 8, 46, 47),
    "brainstem": (16, 28, 60),
}

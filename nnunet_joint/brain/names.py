"""The standard modalities and classes behind the names that other people give them."""

import re

from nnunet_joint.brain.classes import CLASSES, FREESURFER_GROUPINGS, OUTER_FLUID
from nnunet_joint.brain.groupings import TISSUE_PARTS
from nnunet_joint.brain.modalities import VOCABULARY
from nnunet_joint.dataset.description import Task
from nnunet_joint.support.names import as_identifier

_CLASSES = {
    "grey_matter": ("gray_matter", "gm"),
    "white_matter": ("wm",),
    "ventricles": ("ventricle",),
    "necrosis": ("necrotic", "ncr", "non_enhancing", "non_enhancing_tumor", "non_enhancing_tumour"),
    "oedema": ("edema",),
    "enhancing": ("enhancing_tumor", "enhancing_tumour"),
    "whole_tumour": ("whole_tumor",),
    "tumour_core": ("tumor_core",),
    "white_matter_lesion": ("white_matter_lesions", "wmh", "wml", "ms_lesion"),
}
_LESION_WORDS = re.compile("lesion|tumou?r|edema|infarct|stroke|ha?emorrhage|bleed|metasta|cyst|cavity|oma$")


def modality_named(name: str) -> str:
    """The standard name if there is one, else the name itself."""
    key = as_identifier(name).replace("_", "")
    return next((modality for modality, words in VOCABULARY.items() if key in words.names), name.strip())


def class_named(name: str) -> str:
    """The standard name if there is one, else the name in lower case with underscores."""
    key = as_identifier(name)
    return next((standard for standard, others in _CLASSES.items() if key in others), key)


def task_of(name: str) -> Task | None:
    """Whether a class is tissue or lesion, as far as its name says."""
    if name in CLASSES:
        return CLASSES[name]
    if name in FREESURFER_GROUPINGS["structures"] or name in (*TISSUE_PARTS, OUTER_FLUID):
        return "tissue"
    return "lesion" if _LESION_WORDS.search(name) else None

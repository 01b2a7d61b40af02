"""The treated gliomas of the BraTS 2024 challenge."""

from dataset_conversion.layouts._brats import from_2023

LAYOUT = from_2023(resection_cavity=(4,))

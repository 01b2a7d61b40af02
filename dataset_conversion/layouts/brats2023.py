"""The tumours of the BraTS 2023 challenge."""

from dataset_conversion.layouts._brats import from_2023

LAYOUT = from_2023()

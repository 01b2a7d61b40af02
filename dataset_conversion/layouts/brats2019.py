"""The gliomas of the BraTS 2019 challenge."""

from dataset_conversion.layouts._brats import until_2021

LAYOUT = until_2021()

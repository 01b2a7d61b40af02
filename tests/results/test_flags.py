from pathlib import Path

import numpy as np
import pytest
from support import dataset_json

from nnunet_joint.dataset.description import parse_dataset
from nnunet_joint.evaluation.slices import View
from nnunet_joint.imaging.formats import Volume, read_volume
from nnunet_joint.imaging.grid import Grid
from nnunet_joint.imaging.scan import as_scan
from nnunet_joint.results.flags import result_flags


@pytest.fixture
def t1(tiny_cohort):
    return read_volume(min(tiny_cohort.glob("patients/*_t1.nii.gz")))


def test_flags_of_the_result(t1):
    def kinds(uncertainty=0.05, **volumes):
        given = {"infarct": 20, "bleed": 0, "cerebellum": 140} | volumes
        return [
            flag.kind for flag in result_flags(given, uncertainty, as_scan({0: t1}), parse_dataset(dataset_json(), ""))
        ]

    assert kinds() == []
    assert kinds(cerebellum=10) == kinds(bleed=600) == ["implausible volumes"]
    assert kinds(0.3) == ["high uncertainty"]


@pytest.mark.parametrize("sign", [1, -1])
def test_patients_right_front_and_top_are_at_the_left_and_top_of_a_radiological_picture(sign):
    voxels, affine = np.arange(1, 1001.0).reshape(10, 10, 10), np.diag([sign, sign, sign, 1.0])
    labels = np.zeros(voxels.shape, np.uint8)
    labels[(slice(7, None) if sign > 0 else slice(3),) * 3] = 1
    scan = as_scan({0: Volume(voxels, Grid(voxels.shape, affine), Path())})
    for plane in ("axial", "coronal", "sagittal"):
        assert max(View(scan, plane, 8, 100, radiological=True).coloured(labels, [(255, 0, 0)]).getbbox()) < 40

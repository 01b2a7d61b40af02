import pytest
from support import dataset_json

from nnunet_joint.dataset.description import parse_dataset
from nnunet_joint.imaging.formats import read_volume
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

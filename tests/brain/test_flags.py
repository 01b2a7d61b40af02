import numpy as np
import pytest
from support import dataset_json

from nnunet_joint import starter
from nnunet_joint.brain.flags.labels import flag_labels, stray_flags
from nnunet_joint.brain.preparation.masking import as_scan
from nnunet_joint.dataset.description import parse_dataset, read_dataset
from nnunet_joint.dataset.nesting import Classes
from nnunet_joint.domain.findings import Measures
from nnunet_joint.io.formats import read_volume


@pytest.fixture
def t1(tiny_cohort):
    return read_volume(min(tiny_cohort.glob("patients/*_t1.nii.gz")))


def test_flags_of_the_result(t1):
    brain_ml = np.count_nonzero(as_scan({0: t1}).mask) * t1.grid.voxel_ml

    def kinds(uncertainty=0.05, outputs=5, **volumes):
        given = {"infarct": 20, "bleed": 0, "cerebellum": 140} | volumes
        classes = Classes(parse_dataset(dataset_json(), ""), (0,) * outputs)
        flags = flag_labels(np.zeros((2, 2, 2), np.uint8), brain_ml, Measures(given), uncertainty, classes)
        return [flag.kind for flag in flags]

    assert kinds() == kinds(0.14) == kinds(0.28, outputs=40) == []
    assert kinds(cerebellum=10) == kinds(bleed=600) == ["implausible volumes"]
    assert kinds(0.16) == kinds(0.32, outputs=40) == ["high uncertainty"]


def test_brainstem_in_pieces_is_flagged_unless_a_lesion_parts_it():
    dataset = read_dataset(starter.MODEL / "dataset.json")

    def texts(*runs):
        row = np.concatenate([np.full(length, dataset.labels[name], np.uint8) for name, length in runs])
        return [flag.text[:20] for flag in stray_flags(np.tile(row, (3, 2, 1)), dataset)]

    stem, gap, upper = ("brain_stem", 30), ("background", 2), ("left_ventral_diencephalon", 10)
    assert texts(stem, gap, upper) == texts(stem, gap, ("oedema", 50), upper) == ["25% of the brainstem"]
    assert texts(stem, upper) == texts(stem, ("oedema", 2), upper) == texts(stem, gap, ("brain_stem", 3)) == []
    assert texts(gap) == []
    assert not list(stray_flags(np.ones((2, 2, 2), np.uint8), parse_dataset(dataset_json(), "")))

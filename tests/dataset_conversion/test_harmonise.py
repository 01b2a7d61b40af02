import nibabel
import numpy as np
import pytest
from brains import with_skull
from scipy import ndimage
from scipy.spatial.transform import Rotation
from support import convert, load, save

from nnunet_joint.evaluation.metrics import dice
from nnunet_joint.selftest.cohort import write_cohort

SPACING_MM = 3


@pytest.fixture
def patient(tmp_path):
    """The T1, FLAIR and labels of one patient, with room for a skull."""
    write_cohort(tmp_path, subjects=1, spacing_mm=SPACING_MM, seed=2)
    return {part: np.pad(load(tmp_path / "patients" / f"2000_{part}.nii.gz"), 4) for part in ("t1", "flair", "seg")}


def harmonised(folder, patient, keys, moved=()):
    affine = np.diag([SPACING_MM] * 3 + [1.0])
    motion = nibabel.affines.from_matvec(Rotation.from_rotvec([0.05, -0.06, 0.04]).as_matrix(), [4, 5, -3])
    for part, voxels in patient.items():
        save(folder / f"a_{part}.nii", voxels, motion @ affine if part in moved else affine)
    (folder / "recipe.toml").write_text(f'[[source]]\nlayout = "brats2018"\npath = "."\n{keys}')
    convert(folder / ".out", folder / "recipe.toml")
    names = ("imagesTr/brats2018_a_0000", "imagesTr/brats2018_a_0001", "labelsTr/brats2018_a")
    return dict(zip(patient, (load(folder / ".out" / f"{name}.nii.gz") for name in names), strict=True))


def test_aligned_and_stripped_scans_are_left_as_they_are(patient, tmp_path):
    result = harmonised(tmp_path / "in", patient, 'harmonise = ["strip", "register"]')
    np.testing.assert_array_equal(result["t1"], patient["t1"])
    np.testing.assert_array_equal(result["flair"], patient["flair"])
    np.testing.assert_array_equal(result["seg"] > 0, patient["seg"] > 0)


@pytest.mark.parametrize("moved", [("flair",), ("flair", "seg")])
def test_moved_modality_is_registered_and_takes_its_labels_along(patient, tmp_path, moved):
    result = harmonised(tmp_path / "in", patient, 'harmonise = "register"', moved)
    brain = patient["t1"] > 0
    assert np.corrcoef(result["flair"][brain], patient["flair"][brain])[0, 1] > 0.97
    assert dice(result["seg"] > 0, patient["seg"] > 0) > 0.97


def test_bias_field_is_removed(patient, tmp_path):
    truth = np.pad(load(tmp_path / "truth" / "2000.nii.gz"), 4)
    white = ndimage.binary_erosion(truth == 2)
    patient["t1"] = patient["t1"] * np.exp(np.linspace(-0.6, 0.6, len(truth), dtype=np.float32))[:, None, None]
    before, after = patient["t1"][white], harmonised(tmp_path / "in", patient, 'harmonise = "n4"')["t1"][white]
    assert after.std() / after.mean() < 0.4 * before.std() / before.mean()


def test_skull_is_warned_of_and_stripped_from_every_modality(patient, tmp_path):
    brain = patient["t1"] > 0
    heads = patient | {part: with_skull(patient[part], SPACING_MM) for part in ("t1", "flair")}
    controls = '\n[[source]]\nlayout = "neuromorphometrics"\npath = "../controls"'
    with pytest.warns(UserWarning, match="brats2018 has skulls.*Add --harmonise brats2018 strip"):
        harmonised(tmp_path / "as they are", heads, controls)
    result = harmonised(tmp_path / "in", heads, 'harmonise = "strip"')
    assert dice(result["t1"] > 0, brain) > 0.85
    np.testing.assert_array_equal(result["flair"] > 0, result["t1"] > 0)

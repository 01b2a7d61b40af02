from pathlib import Path

import pytest

from nnunet_joint.errors import InputError
from nnunet_joint.integration.input_checks import list_cases


def listed(folder, *names):
    for name in names:
        (folder / name).touch()
    return [[Path(file).name for file in case] for case in list_cases(str(folder), ".nii.gz")]


def test_files_are_grouped_by_case_and_stray_ones_are_passed_over(tmp_path):
    names = ("a_0003.nii.gz", "a_0000.nii.gz", "a_0001_0000.nii.gz", "._a_0000.nii.gz", "notes.txt")
    assert listed(tmp_path, *names) == [["a_0000.nii.gz", "a_0003.nii.gz"], ["a_0001_0000.nii.gz"]]


@pytest.mark.parametrize("name", ["a_0003.nii", "a_flair.nii.gz", "a_0003.NII.GZ", "a_003.nii.gz"])
def test_misnamed_scan_never_passes_for_a_missing_modality(tmp_path, name):
    with pytest.raises(InputError, match=f"{name} is not named as CASE_0000.nii.gz"):
        listed(tmp_path, "a_0000.nii.gz", name)


def test_folder_without_scans_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds no scan"):
        listed(tmp_path, "notes.txt")

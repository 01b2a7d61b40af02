import json
import shutil

import nibabel
import numpy as np
import pytest
from resaved import reoriented
from support import load, save, sources

from dataset_conversion import convert as conversion
from dataset_conversion import raw
from dataset_conversion.inventory import SourceFolder
from nnunet_joint.errors import InputError

CONVERT = ("nnUNetJoint_convert", "-d", 7, "--name", "Toy")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_dataset_holds_every_case_with_its_labels_and_leaves_the_inputs_alone(shell, cohort):
    before = contents(cohort)
    shell.run(*CONVERT, *sources(cohort))
    raw = shell.folder("raw") / "Dataset007_Toy"
    description = json.loads((raw / "dataset.json").read_text())
    assert description["channel_names"] == {"0": "T1", "1": "T1c", "2": "T2", "3": "FLAIR"}
    assert list(description["labels"])[7:] == ["necrosis", "oedema", "enhancing"]
    assert description["joint"]["sources"]["neuromorphometrics"]["absent"] == ["necrosis", "oedema", "enhancing"]
    assert description["joint"]["sources"]["brats2018"]["absent"] == []
    assert description["numTraining"] == len(list((raw / "labelsTr").iterdir())) == 6
    truth = load(cohort / "truth" / "1001.nii.gz")
    np.testing.assert_array_equal(load(raw / "labelsTr" / "brats2018_1001.nii.gz"), truth * (truth > 6))
    np.testing.assert_array_equal(
        load(raw / "imagesTr" / "brats2018_1001_0003.nii.gz"), load(cohort / "patients" / "1001_flair.nii.gz")
    )
    assert not load(raw / "imagesTr" / "neuromorphometrics_1001_0003.nii.gz").any()
    assert contents(cohort) == before


def test_neuromorphometrics_structures_are_grouped_into_six_tissues(tmp_path):
    expected = {0: 0, 46: 0, 69: 0, 47: 1, 207: 1, 45: 2, 60: 3, 23: 3, 4: 4, 52: 4, 41: 5, 73: 5, 35: 6, 62: 6}
    labels = np.tile(np.array(list(expected), np.int16), (2, 2, 1))
    save(tmp_path / "a_glm.nii", labels)
    save(tmp_path / "a_SS.nii", np.random.default_rng(0).random(labels.shape))
    conversion.convert([SourceFolder("neuromorphometrics", tmp_path)], tmp_path / "out")
    assert load(tmp_path / "out" / "labelsTr" / "neuromorphometrics_a.nii.gz")[0, 0].tolist() == list(expected.values())


def test_untidy_folder_gives_the_same_dataset(cohort, tmp_path):
    folders = [SourceFolder("neuromorphometrics", cohort / "controls"), SourceFolder("brats2018", cohort / "patients")]
    conversion.convert(folders, tmp_path / "clean")
    patients = cohort / "patients"
    (patients / "HGG" / "1000").mkdir(parents=True)
    for path in patients.glob("1000_*"):
        path.rename(patients / "HGG" / "1000" / path.name.upper())
    (patients / "._1001_t1.nii.gz").write_bytes(b"macOS")
    (patients / "survival.csv").write_text("id")
    (patients / "loop").symlink_to(patients)
    seg = nibabel.load(patients / "1002_seg.nii.gz")
    nibabel.save(reoriented(nibabel.Nifti1Image(seg.get_fdata(), seg.affine), 0), patients / "1002_seg.nii")
    (patients / "1002_seg.nii.gz").unlink()
    conversion.convert(folders, tmp_path / "untidy")
    clean, untidy = contents(tmp_path / "clean"), contents(tmp_path / "untidy")
    assert clean.keys() == untidy.keys()
    for name in clean:
        decode = json.loads if name.suffix == ".json" else bytes
        assert decode(clean[name]) == decode(untidy[name]), name


def test_patient_may_lack_a_modality(cohort, tmp_path):
    (cohort / "patients" / "1000_t1ce.nii.gz").unlink()
    with pytest.warns(UserWarning, match="1 of 3 cases lack T1c, such as brats2018_1000"):
        conversion.convert([SourceFolder("brats2018", cohort / "patients")], tmp_path / "out")
    images = tmp_path / "out" / "imagesTr"
    assert [load(images / f"brats2018_1000_000{c}.nii.gz").any() for c in range(4)] == [True, False, True, True]


def test_missing_files_are_all_listed(shell, cohort):
    (cohort / "patients" / "1000_t1.nii.gz").unlink()
    (cohort / "controls" / "1002_glm.nii.gz").unlink()
    message = shell.refuses(*CONVERT, *sources(cohort))
    assert "1000_flair.nii.gz has no T1 beside it. Add the file" in message
    assert "1002_SS.nii.gz has no labels beside it. Add the file" in message
    assert not shell.folder("raw").exists()


def test_damaged_files_are_all_listed_before_anything_is_written(shell, cohort):
    flair, seg = cohort / "patients" / "1001_flair.nii.gz", cohort / "patients" / "1002_seg.nii.gz"
    flair.write_bytes(flair.read_bytes()[:2000])
    save(seg, np.where(load(seg) == 4, 3, load(seg)), nibabel.load(seg).affine)
    message = shell.refuses(*CONVERT, *sources(cohort))
    assert "1001_flair.nii.gz ends early (2,000 bytes). Copy the file again." in message
    assert "1002_seg.nii.gz holds label 3, which the layout brats2018 does not have (0, 1, 2, 4)" in message
    assert not shell.folder("raw").exists()


def test_labels_that_lie_beside_the_scan_are_refused(shell, cohort):
    seg = cohort / "patients" / "1002_seg.nii.gz"
    save(seg, load(seg), nibabel.affines.from_matvec(7 * np.eye(3), [500, 0, 0]))
    assert "1002_seg.nii.gz has 100% of its labels outside the scan" in shell.refuses(*CONVERT, *sources(cohort))


def test_wrong_layout_gets_a_suggestion(shell, cohort):
    assert "Is it brats2018?" in shell.refuses(*CONVERT, "--source", "neuromorphometrics", cohort / "patients")
    assert "Did you mean 'brats2018'?" in shell.refuses(*CONVERT, "--source", "brats18", cohort / "patients")
    assert "nowhere cannot be searched" in shell.refuses(*CONVERT, "--source", "brats2018", cohort / "nowhere")


def test_case_cannot_be_both_trained_and_tested_on(shell, cohort):
    (cohort / "held out").mkdir()
    for path in (cohort / "patients").glob("1000_*"):
        shutil.copy(path, cohort / "held out")
    assert "the case 1000 twice" in shell.refuses(
        *CONVERT, *sources(cohort), "--test-source", "brats2018", cohort / "held out"
    )


def test_existing_dataset_is_never_overwritten(shell, cohort):
    (shell.folder("raw") / "Dataset007_Precious").mkdir(parents=True)
    assert "Dataset007_Precious already has the id 7" in shell.refuses(*CONVERT, *sources(cohort))


def test_failure_while_writing_leaves_no_half_dataset(cohort, tmp_path, monkeypatch):
    write = raw.write_image

    def fill_the_disk(path, *arguments):
        if "1002" in path.name:
            raise OSError(28, "No space left on device")
        write(path, *arguments)

    monkeypatch.setattr(raw, "write_image", fill_the_disk)
    with pytest.raises(InputError, match="No space left on device"):
        conversion.convert([SourceFolder("brats2018", cohort / "patients")], tmp_path / "raw" / "Dataset007_Toy")
    assert not list((tmp_path / "raw").iterdir())

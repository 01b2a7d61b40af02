import json
import shutil

import nibabel
import numpy as np
import pytest
from PIL import Image
from resaved import reoriented
from support import contents, convert, load, save, sources, unpacked_contents

from dataset_conversion import raw
from nnunet_joint.errors import InputError

CONVERT = ("nnUNetJoint_convert", "-d", 7, "--name", "Toy")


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
    convert(tmp_path / "out", neuromorphometrics=tmp_path)
    assert load(tmp_path / "out" / "labelsTr" / "neuromorphometrics_a.nii.gz")[0, 0].tolist() == list(expected.values())


def test_untidy_folder_gives_the_same_dataset(cohort, tmp_path):
    folders = {"neuromorphometrics": cohort / "controls", "brats2018": cohort / "patients"}
    convert(tmp_path / "clean", **folders)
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
    convert(tmp_path / "untidy", **folders)
    clean, untidy = contents(tmp_path / "clean"), contents(tmp_path / "untidy")
    assert clean.keys() == untidy.keys()
    for name in clean:
        decode = json.loads if name.suffix == ".json" else bytes
        assert decode(clean[name]) == decode(untidy[name]), name


def test_patient_may_lack_a_modality(cohort, tmp_path):
    (cohort / "patients" / "1000_t1ce.nii.gz").unlink()
    with pytest.warns(UserWarning, match="1 of 3 cases lack T1c, such as brats2018_1000"):
        convert(tmp_path / "out", brats2018=cohort / "patients")
    images = tmp_path / "out" / "imagesTr"
    assert [load(images / f"brats2018_1000_000{c}.nii.gz").any() for c in range(4)] == [True, False, True, True]


def test_all_faults_are_listed_before_anything_is_written(shell, cohort):
    shutil.copy(cohort / "patients" / "1000_seg.nii.gz", cohort / "patients" / "1003_seg.nii.gz")
    (cohort / "controls" / "1002_glm.nii.gz").unlink()
    shutil.copy(cohort / "controls" / "1001_glm.nii.gz", cohort / "controls" / "1001_glm.nii")
    save(cohort / "controls" / "1000_SS.nii.gz", np.zeros((9, 9, 9)))
    flair, seg = cohort / "patients" / "1001_flair.nii.gz", cohort / "patients" / "1002_seg.nii.gz"
    flair.write_bytes(flair.read_bytes()[:2000])
    save(seg, np.where(load(seg) == 4, 3, load(seg)), nibabel.load(seg).affine)
    save(cohort / "patients" / "1001_t2.nii.gz", np.zeros((9, 9, 9)))
    message = shell.refuses(*CONVERT, *sources(cohort))
    assert "1001_t2.nii.gz is blank" in message
    assert "1003_seg.nii.gz has no scan beside it. Add the file" in message
    assert "1002_SS.nii.gz has no labels beside it. Add the file" in message
    assert "give the case 1001 twice" in message
    assert "1000_SS.nii.gz is blank" in message
    assert "1001_flair.nii.gz ends early (2,000 bytes). Copy the file again." in message
    assert (
        "1002_seg.nii.gz holds label 3, which the layout brats2018 does not have (0, 1, 2, 4). Is it brats2023?"
        in message
    )
    assert not shell.folder("raw").exists()


def test_labels_that_lie_beside_the_scan_are_refused(shell, cohort):
    seg = cohort / "patients" / "1002_seg.nii.gz"
    save(seg, load(seg), nibabel.affines.from_matvec(7 * np.eye(3), [500, 0, 0]))
    assert "1002_seg.nii.gz has 100% of its labels outside the scan" in shell.refuses(*CONVERT, *sources(cohort))


def test_wrong_layout_gets_a_suggestion(shell, cohort):
    assert "Is it brats2018 or brats2019 or brats2020 or brats2021?" in shell.refuses(
        *CONVERT, "--source", "neuromorphometrics", cohort / "patients"
    )
    assert "Did you mean 'brats2018'?" in shell.refuses(*CONVERT, "--source", "brats18", cohort / "patients")
    assert "nowhere cannot be searched" in shell.refuses(*CONVERT, "--source", "brats2018", cohort / "nowhere")


def test_case_cannot_be_both_trained_and_tested_on(shell, cohort):
    (cohort / "held out").mkdir()
    for path in (cohort / "patients").glob("1000_*"):
        shutil.copy(path, cohort / "held out")
    assert "the case 1000 twice" in shell.refuses(
        *CONVERT, *sources(cohort), "--test-source", "brats2018", cohort / "held out"
    )


def test_subject_in_two_sources_is_found_under_another_name_and_orientation(shell, cohort):
    (cohort / "later").mkdir()
    for path in (cohort / "patients").glob("1001_*"):
        nibabel.save(reoriented(nibabel.load(path), 0), cohort / "later" / path.name.replace("1001", "BraTS20_007"))
    later = ("--source", "brats2020", cohort / "later")
    assert "one subject is in both brats2020 and brats2018" in shell.refuses(*CONVERT, *sources(cohort), *later)
    shell.run(*CONVERT, *sources(cohort), *later, "--exclude", "brats2018", "1001")


def test_one_name_in_two_editions_is_one_scan(files, tmp_path):
    folder = files({f"{year}/a_{part}": content for year in "12" for part, content in (("t1", 1), ("seg", [1, 2, 4]))})
    with pytest.raises(InputError, match="one subject is in both brats2019 and brats2018"):
        convert(tmp_path / "out", brats2018=folder / "1", brats2019=folder / "2")


def test_labels_that_never_occur_are_warned_of(files, tmp_path):
    with pytest.warns(UserWarning) as warned:
        convert(tmp_path / "out", brats2018=files({"a_t1": 1, "a_seg": [1, 2], "b_t1": 1, "b_seg": [0]}))
    assert "b_seg.nii.gz holds no label" in str(warned[0].message)
    assert "No case of brats2018 has enhancing" in str(warned[1].message)


def test_dry_run_shows_the_table_and_writes_nothing(shell, cohort):
    (cohort / "patients" / "1000_t2.nii.gz").unlink()
    output = shell.run(*CONVERT, *sources(cohort), "--dry-run", "--hold-out", "brats2018", "1002")
    assert ["brats2018", "lesion", "3", "2", "1", "3", "3", "2", "3"] in [line.split() for line in output.splitlines()]
    assert "brats2018 annotates necrosis, oedema, enhancing" in output
    assert not shell.folder("raw").exists()
    assert "no subject 1009 to hold out" in shell.refuses(*CONVERT, *sources(cohort), "--hold-out", "brats2018", "1009")


def test_existing_dataset_is_only_replaced_on_request(shell, cohort):
    shell.run(*CONVERT, *sources(cohort))
    before, fewer = contents(shell.folder("raw")), sources(cohort)[:3]
    assert "Dataset007_Toy already has the id 7" in shell.refuses(*CONVERT, *fewer)
    assert "Dataset007_Toy already has the id 7" in shell.refuses(*CONVERT, *fewer, "--overwrite", "--name", "Other")
    assert contents(shell.folder("raw")) == before
    shell.run(*CONVERT, *fewer, "--overwrite")
    assert [path.name for path in shell.folder("raw").iterdir()] == ["Dataset007_Toy"]
    assert len(list(shell.folder("raw").glob("*/labelsTr/*"))) == 3


def test_dataset_that_holds_the_inputs_is_never_replaced(shell, cohort):
    inside = shutil.copytree(cohort, shell.folder("raw") / "Dataset007_Toy" / "originals")
    assert "holds the input" in shell.refuses(*CONVERT, *sources(inside), "--overwrite")
    assert contents(inside) == contents(cohort)


def test_interrupted_run_shows_no_half_dataset_and_the_next_one_goes_on(cohort, tmp_path, monkeypatch):
    write, written, patients, full = raw.write_image, [], cohort / "patients", True

    def fill_the_disk(path, *arguments):
        if full and "1002" in path.name:
            raise OSError(28, "No space left on device")
        written.append(path.name)
        write(path, *arguments)

    monkeypatch.setattr(raw, "write_image", fill_the_disk)
    target = tmp_path / "raw" / "Dataset007_Toy"
    with pytest.raises(InputError, match="No space left on device"):
        convert(target, brats2018=patients)
    assert not list(target.parent.glob("Dataset*"))

    seg = patients / "1001_seg.nii.gz"
    save(seg, np.minimum(load(seg), 2), nibabel.load(seg).affine)
    written.clear()
    full = False
    convert(target, brats2018=patients)
    assert {name[:14] for name in written} == {"brats2018_1001", "brats2018_1002"}
    assert list(target.parent.iterdir()) == [target]
    convert(tmp_path / "at once", brats2018=patients)
    assert unpacked_contents(target) == unpacked_contents(tmp_path / "at once")


def test_contact_sheet_shows_each_class_in_its_colour(cohort, tmp_path):
    def yellow_pixels(name):
        convert(tmp_path / name, brats2018=cohort / "patients")
        page = np.asarray(Image.open(tmp_path / name / "contact_sheet" / "page_001.png"), int)
        return np.count_nonzero((page[..., 0] - page[..., 2] > 130) & (page[..., 1] - page[..., 2] > 100))

    with_oedema = yellow_pixels("with")
    for seg in (cohort / "patients").glob("*_seg.nii.gz"):
        save(seg, load(seg) * (load(seg) != 2), nibabel.load(seg).affine)
    assert with_oedema > yellow_pixels("without") + 1000

"""nnUNetJoint_pseudo_healthy, as a real command."""

import json
import shutil
import time

import nibabel
import numpy as np
import pytest
from support import Shell, load, save, sources

from nnunet_joint.brain.classes import FREESURFER
from nnunet_joint.evaluation.metrics import dice
from nnunet_joint.selftest.cohort import write_cohort

COMMAND = ("nnUNetJoint_pseudo_healthy", "-d", 1)
NAMES = ["pseudo_healthy_brats2018_1000", "pseudo_healthy_brats2018_1001"]


@pytest.fixture(scope="module")
def converted(tmp_path_factory):
    """Three patients, of whom the last has a tumour across the midline."""
    shell = Shell(tmp_path_factory.mktemp("pseudo"))
    write_cohort(shell.root, subjects=3, spacing_mm=4, seed=1)
    path = shell.root / "patients" / "1002_seg.nii.gz"
    file = nibabel.load(path)
    labels = np.asanyarray(file.dataobj)
    save(path, np.maximum(labels, labels[::-1]), file.affine)
    shell.run("nnUNetJoint_convert", "-d", 1, *sources(shell.root))
    return shell


@pytest.fixture
def raw(converted, shell):
    return shutil.copytree(converted.folder("raw"), shell.folder("raw")) / "Dataset001_Joint"


def derived(raw):
    cases = json.loads((raw / "dataset.json").read_text())["joint"]["cases"]
    return {name: case for name, case in cases.items() if case["derived_from"]}


def test_killed_run_leaves_the_dataset_usable_and_reruns_finish_it_once(converted, shell, raw):
    with shell.start(*COMMAND) as process:
        while not derived(raw) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    shutil.copy(
        raw / "pseudo_healthy/images" / f"{NAMES[0]}_0000.nii.gz",
        raw / "pseudo_healthy/images" / f"{NAMES[1]}_0000.nii.gz",
    )
    assert list(derived(raw)) == NAMES[:1]
    shell.run("nnUNetv2_extract_fingerprint", "-d", 1, "--verify_dataset_integrity", "-np", 1)

    output = shell.run(*COMMAND)
    assert "brats2018_1001 added: mirrored" in output
    assert "brats2018_1002 skipped: both hemispheres" in output
    assert "1 added, 1 kept, 1 skipped" in output
    description = (raw / "dataset.json").read_bytes()
    assert "2 kept, 1 skipped" in shell.run(*COMMAND)
    assert (raw / "dataset.json").read_bytes() == description
    assert list(derived(raw)) == NAMES

    for name, case in derived(raw).items():
        assert case["model_labelled"] == "multi-atlas registration"
        assert case["derived_from"] == name.removeprefix("pseudo_healthy_")
        assert case["subject"] == json.loads(description)["joint"]["cases"][case["derived_from"]]["subject"]
        assert (raw / "pseudo_healthy/pictures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        labels, truth = (
            load(raw / "pseudo_healthy/labels" / f"{name}.nii.gz"),
            load(converted.root / "truth" / f"{name[-4:]}.nii.gz"),
        )
        kept = min((np.s_[:19], np.s_[23:]), key=lambda side: (truth[side] > 6).sum())
        assert labels.max() == 6
        assert np.mean([dice(labels[kept] == label, truth[kept] == label) for label in range(1, 7)]) > 0.8


def test_failed_registration_names_the_case_and_adds_nothing(shell, raw):
    for path in (raw / "imagesTr").glob("brats*_0000.nii.gz"):
        file = nibabel.load(path)
        noise = np.random.default_rng(0).uniform(1, 100, file.shape)
        save(path, (noise * (load(path) != 0)).astype(np.float32), file.affine)
    with shell.start(*COMMAND, "--atlases", 1) as process:
        output, errors = process.communicate()
    assert "brats2018_1000 skipped: registration failed" in output
    assert (process.returncode, derived(raw)) == (1, {})
    assert "gave no pseudo-healthy scan" in errors


def test_users_labels_are_aligned_by_header_or_refused(converted, shell, raw):
    scans, made = shell.root / "to label", shell.root / "subjects"
    assert "2 exported, 1 skipped" in shell.run(*COMMAND, "--export", scans)
    assert not derived(raw)
    scan = nibabel.load(scans / f"{NAMES[0]}.nii.gz")
    truth = load(converted.root / "truth/1000.nii.gz")
    expected = np.where(truth > 6, 2, truth) * (scan.get_fdata() != 0)
    aseg = np.array([24, *(values[-1] for values in FREESURFER.values())], np.int32)[expected]
    turned = nibabel.Nifti1Image(aseg, scan.affine).as_reoriented([[0, -1], [2, 1], [1, -1]])
    (made / NAMES[0] / "mri").mkdir(parents=True)
    nibabel.save(nibabel.MGHImage(np.asanyarray(turned.dataobj), turned.affine), made / NAMES[0] / "mri/aseg.mgz")
    shifted = scan.affine.copy()
    shifted[0, 3] += 30
    wrong = save(made / f"{NAMES[1]}.nii.gz", aseg, shifted)

    assert f"{wrong} is on another grid" in shell.refuses(*COMMAND, "--labels", "freesurfer", made)
    assert list(derived(raw)) == NAMES[:1]
    np.testing.assert_array_equal(load(raw / "pseudo_healthy/labels" / f"{NAMES[0]}.nii.gz"), expected)

    (made / NAMES[0] / "mri/aseg.mgz").write_bytes(b"\x1f\x8b damaged")
    errors = shell.refuses(*COMMAND, "--labels", "dataset", made)
    assert "aseg.mgz is damaged" in errors
    assert f"{wrong} holds no grey_matter" in errors


def test_dataset_without_patients_is_refused(converted, shell):
    assert "0 datasets with the id 1" in shell.refuses(*COMMAND)
    shell.run("nnUNetJoint_convert", "-d", 1, "--source", "neuromorphometrics", converted.root / "controls")
    assert "lacks patients with lesion labels" in shell.refuses(*COMMAND)

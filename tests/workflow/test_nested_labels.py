"""Structures from label maps beside six tissues, a whole tumour beside its parts, and cases without a T1."""

import json
import shutil

import nibabel
import numpy as np
import pytest
from PIL import Image
from support import CPU_PLANS, Shell, load, predict_command, read_csv, save, sources, train_command

from nnunet_joint.brain.classes import FREESURFER
from nnunet_joint.dataset.description import read_dataset
from nnunet_joint.selftest.cohort import write_cohort

pytestmark = pytest.mark.trains

RECIPE = """
grouping = "structures"

[[source]]
layout = "label_maps"
path = "maps"

[[source]]
name = "masks"
path = "patients"
files = {T2 = "{subject}_t2", FLAIR = "{subject}_flair", labels = "{subject}_seg"}
labels = {whole_tumour = "mask"}

[[source]]
layout = "label_maps"
path = "shapes"
labels = {white_matter_lesion = "mask"}
"""
# A control's labels in FreeSurfer's numbering, on the left and on the right.
SIDES = {100: (3, 42), 44: (2, 41), 57: (10, 49), 51: (4, 43), 38: (8, 47), 35: (16, 16)}


@pytest.fixture(scope="module")
def trained(tmp_path_factory, tiny_cohort):
    shell = Shell(tmp_path_factory.mktemp("nested"))
    write_cohort(shell.root, subjects=2, spacing_mm=7, seed=2)
    for path in shell.root.glob("controls/*_glm.nii.gz"):
        labels = load(path)
        affine = nibabel.load(path).affine
        on_right = np.indices(labels.shape)[0] >= len(labels) // 2
        sided = np.zeros(labels.shape, np.int16)
        for value, (left, right) in SIDES.items():
            sided = np.where(labels == value, np.where(on_right, right, left), sided)
        save(shell.root / "maps" / path.name, sided.astype(np.int16), affine)
        save(shell.root / "shapes" / path.name, np.uint8(np.roll(labels == 51, 2, 0)), affine)
    (shell.root / "recipe.toml").write_text(RECIPE)
    shell.converted = shell.run("nnUNetJoint_convert", "-d", 1, "--recipe", "recipe.toml", *sources(tiny_cohort))
    shell.plan("--verify_dataset_integrity")
    settings = {"num_epochs": 1, "num_iterations_per_epoch": 4, "pasted_lesions": 1, "pseudo_labels_at": [0.5]}
    shell.log = shell.run(*train_command(), settings=settings)
    (shell.model,) = shell.folder("results").glob("*/*")
    (shell.raw,) = shell.folder("raw").iterdir()
    return shell


def test_coarse_labels_are_sets_of_the_finest_and_painted_cases_only_train(trained):
    dataset = read_dataset(trained.raw / "dataset.json")
    assert len(dataset.joint.classes) == 34 + 4
    assert dataset.joint.sources["neuromorphometrics"].sets == tuple(FREESURFER)
    assert dataset.joint.sources["masks"].sets == ("whole_tumour",)
    assert "will not mirror" not in trained.converted
    splits = json.loads((trained.raw / "splits_final.json").read_text())
    assert not any(dataset.is_painted(case) for split in splits for case in split["val"])
    assert "Pseudo-labelled masks_" in trained.log
    assert "Pseudo-labelled label_maps" not in trained.log
    assert not (trained.model / "fold_0" / "pseudo_labels").exists()


def test_references_are_scored_at_their_own_level(trained):
    references = shutil.copytree(trained.raw, trained.root / "references") / "labelsTr"
    # Any part will do where the reference knows only the whole.
    dataset = read_dataset(trained.raw / "dataset.json")
    path = references / "masks_2000.nii.gz"
    save(
        trained.root / "perfect" / path.name,
        np.uint8(load(path) > 0) * dataset.labels["oedema"],
        nibabel.load(path).affine,
    )
    shutil.copy(references / "neuromorphometrics_1000.nii.gz", trained.root / "perfect")
    trained.run("nnUNetJoint_evaluate", "-i", "perfect", "-r", references)
    rows = json.loads((trained.root / "perfect" / "scores.json").read_text())["mean"]
    assert {row["name"]: row["dice"] for row in rows if row["annotated"]} == dict.fromkeys(
        [*FREESURFER, "whole_tumour"], 1
    )


def test_case_without_a_t1_lies_on_its_finest_scan_and_its_grouping_sums_the_structures(trained):
    t2, flair = (nibabel.load(trained.root / "patients" / f"2000_{name}.nii.gz") for name in ("t2", "flair"))
    for folder, names in (("scans", ("T2", "FLAIR")), ("named", ("0002", "0003"))):
        for name, image in zip(names, (t2.slicer[:, :, ::2], flair), strict=True):
            save(trained.root / folder / f"p_{name}.nii.gz", image.get_fdata(), image.affine)
    command = ("nnUNetJoint_predict", "-i", "scans", "-m", trained.model, "--probabilities")
    trained.run(*command, "-o", "fine")
    trained.run(*command, "-o", "coarse", "--grouping", "standard")
    trained.run(*predict_command("named", "stock", workers=1))
    ours, stock = (load(trained.root / folder / "p.nii.gz") for folder in ("fine", "stock"))
    assert ours.shape == flair.shape
    assert np.mean((ours == stock)[ours > 0]) > 0.99
    fine, coarse = (load(trained.root / folder / "cases/p/probabilities.nii.gz") for folder in ("fine", "coarse"))
    dataset = read_dataset(trained.raw / "dataset.json")
    for label, name in enumerate(FREESURFER, 1):
        members = [dataset.labels[member] for member in dataset.joint.regions[name]]
        np.testing.assert_allclose(coarse[..., label], fine[..., members].sum(-1), atol=1e-5)
    assert list(read_csv(trained.root / "coarse" / "volumes.csv")[0])[1:7] == [f"{name}_ml" for name in FREESURFER]
    assert "another model" in trained.refuses(*command, "-o", "fine", "--grouping", "standard")


def test_preview_draws_the_patches_and_leaves_the_models_alone(trained):
    before = sorted(trained.folder("results").rglob("*"))
    trained.run("nnUNetJoint_preview", "-d", 1, "-p", CPU_PLANS, "-o", "patches.png", "-n", 4)
    with Image.open(trained.root / "patches.png") as picture:
        assert len(picture.getcolors(2**24)) > 100
    assert sorted(trained.folder("results").rglob("*")) == before
    assert "name its plans with -p" in trained.refuses("nnUNetJoint_preview", "-d", 1, "-o", "patches.png")


@pytest.mark.parametrize(
    ("trainer", "own_settings"),
    [
        ("nnUNetTrainerJointMeta", {"meta": {"joint_start": 0.75, "adaptation_steps": 0}}),
        ("nnUNetTrainerJSTABL_HighRes", {"adaptations": ["jdot"]}),
    ],
    ids=["Meta", "HighRes"],
)
def test_other_methods_learn_from_the_same_dataset(trained, trainer, own_settings):
    settings = {"num_epochs": 1, "num_iterations_per_epoch": 4, "pseudo_labels_at": []}
    log = trained.run(*train_command(trainer), settings=settings | own_settings)
    assert np.isfinite(float(log.split("train_loss")[1].split()[0]))


def test_papers_objective_refuses_a_case_without_a_t1(trained):
    command = train_command(fold=1)
    assert "has no T1, which this run needs" in trained.refuses(*command, settings={"objective": "paper"})

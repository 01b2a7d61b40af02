"""Meta, Pipeline and HighRes under nnU-Net's commands, on a tiny dataset and with a few steps of training."""

import json
import re
import shutil

import numpy as np
import pytest
import torch
from programs.training import two_branches
from support import CPU_PLANS, Shell, load, predict_command, sources, train_command

pytestmark = pytest.mark.trains

META = "nnUNetTrainerJointMeta"
PIPELINE = "nnUNetTrainerJointPipeline"
HIGHRES = "nnUNetTrainerJSTABL_HighRes"
STAGES = {"co_training_start": 0.25, "joint_start": 0.5, "adaptation_steps": 2, "adaptation_rate": 1e-3}
BRIEF = {"num_epochs": 4, "num_iterations_per_epoch": 2, "seed": 0, "pasted_lesions": 1, "meta": STAGES}
ONE_STEP = {"num_epochs": 1, "num_iterations_per_epoch": 1}


def prepare(shell, configuration, *given):
    shell.run("nnUNetJoint_convert", "-d", 1, *given)
    shell.plan(configuration=configuration)
    return shell


def fold(shell, trainer=META):
    return next(shell.folder("results").glob(f"*/{trainer}__*/fold_0"))


def weights(path):
    return torch.load(path, weights_only=False)["network_weights"]


@pytest.fixture(scope="module")
def project(tmp_path_factory, tiny_cohort):
    """With a trained Meta model, and in `scans` its validation cases."""
    shell = prepare(Shell(tmp_path_factory.mktemp("meta")), "3d_fullres", *sources(tiny_cohort))
    shell.output = shell.run(*train_command(META), settings=BRIEF)
    dataset = shell.folder("raw") / "Dataset001_Joint"
    shell.split = json.loads((dataset / "splits_final.json").read_text())[0]
    (shell.root / "scans").mkdir()
    for case in shell.split["val"]:
        for path in (dataset / "imagesTr").glob(f"{case}_*"):
            shutil.copy(path, shell.root / "scans")
    return shell


@pytest.fixture
def fresh(project, shell):
    shell.copy_folders(project, "preprocessed")
    return shell


def test_one_command_runs_every_stage_and_the_frozen_branch_stays_frozen(project):
    assert all(text in project.output for text in ("Stage 2 starts at step 2", " outer ", "Stage 3 starts at step 4"))
    first, second, final = (weights(fold(project) / f"checkpoint_{name}.pth") for name in ("stage1", "stage2", "final"))

    def changed(a, b):
        return {key.split(".")[0] for key in a if "_extra_state" not in key and not torch.equal(a[key], b[key])}

    assert changed(first, second) == {"anatomy", "lesion"}
    assert changed(second, final) == {"anatomy", "fusion"}
    assert not (fold(project) / "pseudo_labels").exists()


def test_stage_3_scores_the_filled_copy_and_the_tissue_under_a_pasted_lesion(fresh):
    output = fresh.run(two_branches.score_a_pasted_lesion_in_stage_3, settings=BRIEF)
    assert output.splitlines()[-1] == "1 True True"


def test_no_validation_case_reaches_pasting_pseudo_labels_or_support(project, fresh):
    output = fresh.run(two_branches.print_pseudo_labelled_and_read_cases, settings=BRIEF)
    labelled, read = (line.split() for line in output.splitlines()[-2:])
    assert read == sorted(project.split["train"])
    assert labelled == [case for case in read if case.startswith("brats")]


@pytest.mark.parametrize("epoch", [1, 2, 3], ids=["before stage 2", "before stage 3", "in stage 3"])
def test_resuming_ends_with_the_same_weights(project, fresh, epoch):
    output = fresh.run(two_branches.interrupt_and_resume, epoch, settings=BRIEF)
    assert re.findall(r"Epoch (\d)", output) == list("0123")
    resumed = weights(fold(fresh) / "checkpoint_final.pth")
    torch.testing.assert_close(resumed, weights(fold(project) / "checkpoint_final.pth"))


def test_exported_model_adapts_without_training_data_in_any_order(project, shell):
    model = ("-d", 1, "-c", "3d_fullres", "-f", 0, "-tr", META, "-p", CPU_PLANS)
    project.run("nnUNetv2_export_model_to_zip", *model, "-o", shell.root / "model.zip")
    shell.folder("results").mkdir()
    shell.run("nnUNetv2_install_pretrained_model_from_zip", shell.root / "model.zip")
    saved = (fold(shell) / "checkpoint_final.pth").read_bytes()
    cases = project.split["val"]
    for folder, names in (("forward", "ab"), ("backward", "ba")):
        (shell.root / folder).mkdir()
        for case, name in zip(cases, names, strict=True):
            for path in (project.root / "scans").glob(f"{case}_*"):
                shutil.copy(path, shell.root / folder / path.name.replace(case, name))

    def probabilities(folder, name, **settings):
        output = shell.root / f"{folder}{len(settings)}"
        if not output.exists():
            command = predict_command(folder, output, trainer=META)
            shell.run(*command, "--save_probabilities", settings={"meta": settings})
        return np.load(output / f"{name}.npz")["probabilities"]

    assert np.array_equal(probabilities("forward", "a"), probabilities("backward", "b"))
    assert np.array_equal(probabilities("forward", "b"), probabilities("backward", "a"))
    assert not np.array_equal(probabilities("forward", "a"), probabilities("forward", "a", adaptation_steps=0))
    assert (fold(shell) / "checkpoint_final.pth").read_bytes() == saved


@pytest.mark.parametrize("workers", [0, 1])
def test_divergence_names_the_case_and_gives_the_unadapted_labels(project, tmp_path, workers):
    scans = project.root / "scans"
    case = project.split["val"][0]
    command = predict_command(scans, tmp_path / "wild", trainer=META, workers=workers)
    with project.start(*command, settings={"meta": {"adaptation_rate": 1e6}}) as process:
        assert re.search(rf"Warning: \S*{case}\S*: adaptation diverged", process.communicate()[1])
    project.run(*predict_command(scans, tmp_path / "off", trainer=META), settings={"meta": {"adaptation_steps": 0}})
    assert np.array_equal(load(tmp_path / "wild" / f"{case}.nii.gz"), load(tmp_path / "off" / f"{case}.nii.gz"))


@pytest.mark.parametrize("trainer", [PIPELINE, HIGHRES])
def test_other_architectures_train_and_predict_from_t1_alone(project, fresh, tmp_path, trainer):
    case = project.split["val"][0]
    start = ("-pretrained_weights", fold(project) / "checkpoint_final.pth")
    if trainer == HIGHRES:
        assert "holds another network" in fresh.refuses(*train_command(trainer, *start))
        fresh.run(*train_command(trainer), settings=ONE_STEP)
    else:
        fresh.run(*train_command(trainer, *start), settings=ONE_STEP)
    (tmp_path / "t1").mkdir()
    shutil.copy(project.root / "scans" / f"{case}_0000.nii.gz", tmp_path / "t1")
    fresh.run(*predict_command(tmp_path / "t1", tmp_path / "out", trainer=trainer))
    labels = load(tmp_path / "out" / f"{case}.nii.gz")
    t1 = load(tmp_path / "t1" / f"{case}_0000.nii.gz")
    assert labels[t1 != 0].any()
    assert not labels[0].any()


def test_first_order_in_2d_with_the_papers_objective(shell, tiny_cohort):
    prepare(shell, "2d", *sources(tiny_cohort))
    settings = BRIEF | {"num_epochs": 2, "objective": "paper", "meta": STAGES | {"second_order": False}}
    assert "Pseudo-labelled brats" in shell.run(*train_command(META, configuration="2d"), settings=settings)


@pytest.mark.parametrize(
    ("layout", "folder", "lacking"), [("neuromorphometrics", "controls", "lesion"), ("brats2018", "patients", "tissue")]
)
def test_dataset_with_one_task_is_refused(shell, tiny_cohort, layout, folder, lacking):
    prepare(shell, "2d", "--source", layout, tiny_cohort / folder)
    for trainer in (META, PIPELINE):
        assert f"dataset.json has no {lacking} labels" in shell.refuses(*train_command(trainer, configuration="2d"))
    assert not shell.folder("results").exists()


def test_settings_that_cannot_work_are_refused(fresh):
    assert "order of the stages" in fresh.refuses(*train_command(META), settings={"meta": {"joint_start": 0.1}})
    assert "cannot run the adaptations adv" in fresh.refuses(
        *train_command(PIPELINE), settings={"adaptations": ["adv"]}
    )

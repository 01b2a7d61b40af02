"""The adapting trainers under nnU-Net's commands, on a tiny dataset and with a few steps of training."""

import json
import shutil
import time

import numpy as np
import pytest
from support import CPU_PLANS, TRAINER, Shell, load, sources

from nnunet_joint.selftest.cohort import write_cohort

METHODS = {"_Augm": "augm", "_Adv": "adv", "_SelfEnsembling": "self_ensembling", "_JDOT": "jdot"}
TERMS = ("augm", "adv", "discriminator", "self_ensembling", "jdot_features", "jdot_labels")
BRIEF = {"num_epochs": 2, "num_iterations_per_epoch": 2, "seed": 0}
ALL = BRIEF | {"adaptations": list(METHODS.values())}
EARLY = {name: {"start": 0} for name in METHODS.values()}
EARLY["self_ensembling"] |= {"predict_with": "teacher", "memory": 1}

# The trainer that nnUNetv2_train builds, without the seconds that the command spends on starting and validating.
TRAINERS = f"""
import json, os, torch
from nnunetv2.run.run_training import get_trainer_from_args
def trainer(variant, settings):
    os.environ["nnUNetJoint_settings"] = json.dumps(settings)
    return get_trainer_from_args("1", "3d_fullres", 0, "{TRAINER}" + variant, "{CPU_PLANS}", device=torch.device("cpu"))
def steps(trainer, count):
    trainer.on_train_start()
    trainer.on_train_epoch_start()
    for _ in range(count):
        trainer.train_step(next(trainer.dataloader_train))
    return trainer
"""


def plan(shell, configuration):
    shell.plan("--verify_dataset_integrity", configuration=configuration)


def train_command(variant, *options, configuration="3d_fullres"):
    return "nnUNetv2_train", 1, configuration, 0, "-tr", TRAINER + variant, "-p", CPU_PLANS, "-device", "cpu", *options


def fold(shell):
    return next(shell.folder("results").glob("*/*/fold_0"), None)


@pytest.fixture(scope="module")
def project(tmp_path_factory, tiny_cohort):
    """Controls, patients and their pseudo-healthy scans."""
    shell = Shell(tmp_path_factory.mktemp("adaptation"))
    shell.run("nnUNetJoint_convert", "-d", 1, *sources(tiny_cohort))
    shell.run("nnUNetJoint_pseudo_healthy", "-d", 1, "--atlases", 1)
    plan(shell, "3d_fullres")
    return shell


@pytest.fixture
def fresh(project, shell):
    for kind in ("raw", "preprocessed"):
        shutil.copytree(project.folder(kind), shell.folder(kind))
    return shell


def test_weight_zero_gives_the_plain_trainers_steps_and_the_default_does_not(fresh):
    script = f"""{TRAINERS}
weights = lambda *choice: torch.nn.utils.parameters_to_vector(steps(trainer(*choice), 4).network.parameters())
plain = weights("", {BRIEF})
same = [[torch.equal(plain, weights(variant, {BRIEF} | {{name: change}})) for change in ({{"weight": 0}}, {{}})]
        for variant, name in {METHODS}.items()]
print(same)
"""
    assert fresh.run("python", "-c", script).splitlines()[-1] == str([[True, False]] * 4)


def test_method_that_rests_goes_on_from_a_plain_runs_checkpoint_as_if_it_had_run_whole(fresh):
    script = f"""{TRAINERS}
settings = {BRIEF | {"pseudo_labels_at": [], "adv": {"start": 0.5, "warm_up": 0, "ramp": 0}}}
plain, whole = trainer("", settings), trainer("_Adv", settings)
save = plain.save_checkpoint
plain.save_checkpoint = lambda name: save("shared.pth" if plain.current_epoch == 0 else name)
for each in (plain, whole):
    each.run_training()
later = trainer("_Adv", settings)
later.load_checkpoint("shared.pth")
later.run_training()
vectors = [torch.nn.utils.parameters_to_vector(each.network.parameters()) for each in (whole, later, plain)]
print([torch.equal(vectors[0], each) for each in vectors[1:]])
"""
    assert fresh.run("python", "-c", script).splitlines()[-1] == "[True, False]"


def test_checkpoint_restores_all_that_the_next_step_depends_on(fresh):
    script = f"""{TRAINERS}
first = steps(trainer("", {ALL | EARLY}), 2)
first.save_checkpoint("saved.pth")
saved = torch.load("saved.pth", weights_only=False)["network_weights"]
torch.testing.assert_close(saved, first.adaptations.by_name["self_ensembling"].teacher.state_dict(), rtol=0, atol=0)
first.current_epoch, first.finished_steps, first._handed_out = 1, (), 0
second = trainer("", {{}})
second.load_checkpoint("saved.pth")
batch, states = next(first.dataloader_train), []
for each in (first, second):
    each.on_train_epoch_start()
    terms = each.train_step(batch)["terms"]
    states.append([terms, each.network.state_dict(), [list(m.parameters()) for m in each.adaptations.by_name.values()]])
torch.testing.assert_close(*states, rtol=0, atol=0)
print(*terms)
"""
    assert set(TERMS) <= set(fresh.run("python", "-c", script).splitlines()[-1].split())


def test_combined_methods_resume_log_their_terms_and_predict_with_the_stock_command(fresh, tmp_path):
    settings = BRIEF | EARLY | {"num_epochs": 4, "adaptations": ["augm", "adv", "self_ensembling"]}
    with fresh.start(*train_command("_JDOT"), settings=settings) as process:
        while not (fold(fresh) and (fold(fresh) / "checkpoint_latest.pth").exists()) and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert "with the adaptations" in fresh.refuses(*train_command("_JDOT", "--c"), settings={"adaptations": []})
    output = fresh.run(*train_command("_JDOT", "--c"))
    assert "Epoch 0" not in output
    assert all(f" {term} " in output for term in TERMS)

    dataset = fresh.folder("raw") / "Dataset001_Joint"
    validated = sorted(path.name for path in (fold(fresh) / "validation").glob("*.nii.gz"))
    assert validated == sorted(
        f"{case}.nii.gz" for case in json.loads((dataset / "splits_final.json").read_text())[0]["val"]
    )
    (scans := tmp_path / "scans").mkdir()
    for path in (dataset / "imagesTr").glob(validated[0].replace(".nii.gz", "_*")):
        shutil.copy(path, scans)
    fresh.run(
        *("nnUNetv2_predict", "-i", scans, "-o", tmp_path / "out", "-d", 1, "-c", "3d_fullres", "-f", 0),
        *("-tr", f"{TRAINER}_JDOT", "-p", CPU_PLANS, "-device", "cpu", "-npp", 0, "-nps", 0),
    )
    assert np.mean(load(tmp_path / "out" / validated[0]) == load(fold(fresh) / "validation" / validated[0])) > 0.99


@pytest.mark.parametrize(("layout", "folder"), [("neuromorphometrics", "controls"), ("brats2018", "patients")])
def test_single_task_adapts_to_unlabelled_scans(shell, tiny_cohort, tmp_path, layout, folder):
    write_cohort(tmp_path / "ward", subjects=3, spacing_mm=7, seed=2)
    unlabelled = ("--source", "unlabelled", tmp_path / "ward" / "patients")
    shell.run("nnUNetJoint_convert", "-d", 1, "--source", layout, tiny_cohort / folder, *unlabelled)
    plan(shell, "2d")
    output = shell.run(*train_command("_SelfEnsembling", configuration="2d"), settings=ALL)
    assert "Adapting to 3 scans, such as unlabelled_2000" in output
    assert all(f" {term} " in output for term in ("augm", "self_ensembling", "jdot_labels"))
    assert [path.name[: len(layout)] for path in (fold(shell) / "validation").glob("*.nii.gz")] == [layout]


def test_method_without_scans_to_adapt_to_is_refused(shell, tiny_cohort):
    shell.run("nnUNetJoint_convert", "-d", 1, "--source", "neuromorphometrics", tiny_cohort / "controls")
    plan(shell, "2d")
    error = shell.refuses(*train_command("_Adv", configuration="2d"))
    assert "dataset.json, fold 0 has no scans for adv to adapt to" in error
    assert "--source unlabelled" in error

"""What earlier releases stored and offered still works. make.py made each folder with its commit."""

import dataclasses
import importlib
import json
import shutil
from pathlib import Path

import nibabel
import numpy as np
import pytest
import torch
from released.make import TRAINERS, flags_of, signatures
from support import CPU_PLANS, Shell, contents, load, read_csv, save

from nnunet_joint.dataset.description import read_dataset
from nnunet_joint.methods.settings import Settings

RELEASE = Path(__file__).parent / "73a7c4b"
PUBLIC = json.loads((RELEASE / "public.json").read_text())
CASE, LATEST = "brats2018_0000", ("-chk", "checkpoint_latest.pth")


@pytest.fixture
def stored(tmp_path):
    return Shell(shutil.copytree(RELEASE, tmp_path / "copy"))


def model(shell, trainer):
    return next(shell.folder("results").glob(f"*/{trainer}__*"))


def test_stored_files_stay_small():
    assert sum(map(len, contents(RELEASE).values())) < 3e6


@pytest.mark.parametrize("trainer", TRAINERS)
def test_model_gives_its_labels_under_both_commands_and_goes_on_training(stored, trainer):
    common = ("-i", "scans", "-m", model(stored, trainer), *LATEST, "-device", "cpu")
    stored.run("nnUNetJoint_predict", *common, "-o", "ours")
    stored.run("nnUNetv2_predict_from_modelfolder", *common, "-o", "stock", "-f", 0, "-npp", 1, "-nps", 1)
    expected = load(stored.root / "results" / trainer / f"{CASE}.nii.gz")
    brain = load(stored.root / "scans" / f"{CASE}_0000.nii.gz") != 0
    assert len(np.unique(expected)) > 2
    for folder in ("ours", "stock"):
        assert np.mean((load(stored.root / folder / f"{CASE}.nii.gz") == expected)[brain]) > 0.99
    before = torch.load(model(stored, trainer) / "fold_0" / LATEST[1], weights_only=False)
    stored.run("nnUNetv2_train", 1, "3d_fullres", 0, "-tr", trainer, "-p", CPU_PLANS, "-device", "cpu", "--c")
    after = torch.load(model(stored, trainer) / "fold_0" / "checkpoint_final.pth", weights_only=False)
    assert after["logging"]["train_losses"][:-1] == before["logging"]["train_losses"]
    assert after["network_weights"].keys() == before["network_weights"].keys()
    settings = after["init_args"]["plans"]["joint"]
    assert (settings["any_modality"], settings["painted_scans"], settings["pseudo_labels_at"]) == (False, 0, ())


def test_model_still_needs_its_t1_and_says_so(stored):
    (stored.root / "scans" / f"{CASE}_0000.nii.gz").unlink()
    common = ("-i", "scans", "-o", "out", "-m", model(stored, TRAINERS[0]), *LATEST, "-device", "cpu")
    for command in (["nnUNetJoint_predict"], ["nnUNetv2_predict_from_modelfolder", "-f", 0]):
        assert "this model needs a T1" in stored.refuses(*command, *common)


@pytest.mark.parametrize("trainer", TRAINERS[-2:])
def test_rerun_keeps_the_results_and_adds_the_new_measures(stored, trainer):
    folder = stored.root / "results" / trainer
    table, labels = read_csv(folder / "volumes.csv"), (folder / f"{CASE}.nii.gz").read_bytes()
    output = stored.run("nnUNetJoint_predict", "-i", "scans", "-o", folder, "-m", model(stored, trainer), *LATEST)
    assert "with your edits" not in output
    (now,) = read_csv(folder / "volumes.csv")
    assert list(now)[: len(table[0])] == list(table[0])
    changed = {key for key, value in table[0].items() if now[key] != value}
    assert changed <= {"flags"}
    assert (folder / f"{CASE}.nii.gz").read_bytes() == labels
    assert float(now["intracranial_ml"]) > 0
    assert (folder / "lesions.csv").exists()
    assert "done before" in stored.run(
        "nnUNetJoint_predict", "-i", "scans", "-o", folder, "-m", model(stored, trainer), *LATEST
    )


def test_edit_of_a_released_result_counts(stored):
    path = stored.root / "results" / TRAINERS[-1] / f"{CASE}.nii.gz"
    save(path, np.where(load(path) > 0, 1, 0).astype(np.uint8), nibabel.load(path).affine)
    stored.run("nnUNetJoint_predict", "-i", "scans", "-o", path.parent, "-m", model(stored, TRAINERS[-1]), *LATEST)
    (row,) = read_csv(path.with_name("volumes.csv"))
    assert (row["edited"], row["white_matter_ml"], load(path).max()) == ("yes", "0", 1)


def test_recipe_gives_its_dataset_again_which_can_be_planned(stored):
    (raw,) = stored.folder("raw").iterdir()
    stored.run("nnUNetJoint_convert", "-d", 2, "--recipe", raw / "recipe.toml")
    again = next(stored.folder("raw").glob("Dataset002*"))
    assert read_dataset(again / "dataset.json") == read_dataset(raw / "dataset.json")
    for path in raw.glob("*Tr/*"):
        np.testing.assert_array_equal(load(again / path.relative_to(raw)), load(path))
    shutil.rmtree(stored.folder("preprocessed"))
    stored.plan("--verify_dataset_integrity")


def test_scores_and_ratings_come_out_as_they_did(stored):
    results, labels = stored.root / "results" / TRAINERS[-1], next(stored.folder("raw").glob("*/labelsTr"))
    stored.run("nnUNetJoint_evaluate", "-i", results, "-r", labels, "-o", "scores.json")
    now, then = (json.loads((folder / "scores.json").read_text()) for folder in (stored.root, results))
    for ours, theirs in zip(now["cases"], then["cases"], strict=True):
        assert {key: ours[key] for key in theirs} == pytest.approx(theirs)
    stored.run("nnUNetJoint_evaluate", "tally", "study/ratings.json", "-k", "study/key.json", "-o", "tally.csv")
    assert read_csv(stored.root / "tally.csv") == read_csv(stored.root / "study" / "tally.csv")


@pytest.mark.parametrize("command", PUBLIC["flags"])
def test_every_flag_still_takes_what_it_took(command, monkeypatch):
    for name in ("sys.argv", "sys.excepthook", "warnings.showwarning"):  # A command sets them.
        module, _, attribute = name.partition(".")
        monkeypatch.setattr(name, getattr(importlib.import_module(module), attribute))
    now = flags_of(command)
    for subcommand, flags in PUBLIC["flags"][command].items():
        assert flags.items() <= now[subcommand].items()


def test_every_setting_is_still_known():
    def keys(block, above=""):
        return {
            name
            for key, value in block.items()
            for name in (keys(value, f"{above}{key}.") if isinstance(value, dict) else [above + key])
        }

    assert keys(PUBLIC["settings"]) <= keys(dataclasses.asdict(Settings()))


def test_every_public_name_keeps_its_path_and_its_arguments():
    for name, module in PUBLIC["trainers"].items():
        assert getattr(importlib.import_module(module), name).__name__ == name
    now = signatures()
    for name, parameters in PUBLIC["signatures"].items():
        assert now[name][: len(parameters)] == parameters
    assert callable(importlib.import_module("nnunet_joint.plugin").install)
    assert issubclass(importlib.import_module("nnunet_joint.errors").InputError, ValueError)

"""A recipe's own classes and modalities, from conversion to scores."""

import json

import nibabel
import numpy as np
import pytest
import torch
from support import load, predict_command, save, train_command

pytestmark = pytest.mark.trains

RECIPE = """
channels = ["T1", "DWI"]
classes = {left_half = "tissue", right_half = "tissue"}

[[source]]
name = "full"
path = "patients"
files = {T1 = "{case}_t1", DWI = "{case}_flair", labels = "{case}_own"}
labels = {left_half = 1, right_half = 2, infarct = 3, ignore = 4}
hold_out = "1002"

[[source]]
name = "partial"
path = "controls"
files = {T1 = "{case}_SS", labels = "{case}_own"}
labels = {left_half = 1, background = 2}
healthy = true
"""


def test_mix_with_sides_and_an_ignore_label_trains_and_mirrors(shell, cohort, tmp_path):
    for path in (*cohort.glob("patients/*_seg.nii.gz"), *cohort.glob("controls/*_glm.nii.gz")):
        patient = "seg" in path.name
        t1 = nibabel.load(path.with_name(path.name.replace("seg", "t1").replace("glm", "SS")))
        labels = (1 + (np.indices(t1.shape)[0] >= t1.shape[0] // 2)) * (t1.get_fdata() > 0)
        labels = np.select([patient & (load(path) == 2), patient & (load(path) == 4)], [3, 4], labels)
        save(path.with_name(f"{path.name[:4]}_own.nii"), labels.astype(np.uint8), t1.affine)
    (cohort / "own.toml").write_text(RECIPE)
    assert "will not mirror" not in shell.run("nnUNetJoint_convert", "-d", 1, "--recipe", cohort / "own.toml")
    shell.plan("--verify_dataset_integrity")
    shell.run(*train_command(), settings={"num_epochs": 1, "num_iterations_per_epoch": 3})
    checkpoint = torch.load(next(shell.folder("results").rglob("checkpoint_final.pth")), weights_only=False)
    assert checkpoint["inference_allowed_mirroring_axes"] == (2,)
    assert np.isfinite(checkpoint["logging"]["train_losses"]).all()

    raw = shell.folder("raw") / "Dataset001_Joint"
    out = tmp_path / "out"
    shell.run(*predict_command(raw / "imagesTs", out, workers=3))
    shell.run("nnUNetJoint_evaluate", "-i", out, "-r", raw / "labelsTs")
    scored = [row["name"] for row in json.loads((out / "scores.json").read_text())["mean"]]
    assert scored == ["left_half", "right_half", "infarct"]

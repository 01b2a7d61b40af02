"""Makes the stored files of a release from simulated scans, with the code that Python finds.

PYTHONPATH=tests python -m released.make tests/released/COMMIT
"""

import dataclasses
import json
import os
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

import nibabel
import numpy as np
import torch
from nibabel.affines import from_matvec
from released import first_steps, public
from released.datasets import make_datasets
from released.folders import CASE, CHECKPOINT, EDITED_VISIT, SCORED_TRAINER, TRAINERS
from released.public import run_command

import nnunet_joint
from nnunet_joint import plugin

# isort: split
# The only internal names. They move with the code.
from nnunet_joint.methods.settings import Settings
from nnunet_joint.reports.ratings import LANDMARKS
from nnunet_joint.selftest.cohort import write_cohort
from nnunet_joint.selftest.head import write_head

PLANNERS = ("JointPlannerCPU", "JointPlannerStarter")
NOTE_KINDS = ("missing modalities", "thick slices")
DOUBT_KINDS = (
    "enhanced T1",
    "failed extra",
    "high uncertainty",
    "implausible volumes",
    "incomplete brain",
    "no brain",
    "poor registration",
    "same scan twice",
    "swapped contrasts",
    "warning",
    "wrong contrast",
    "wrong orientation",
)
SETTINGS = {
    "num_epochs": 2,
    "num_iterations_per_epoch": 3,
    "seed": 0,
    "precision": "fp32",
    "pasted_lesions": 1,
    "adv": first_steps.AT_ONCE,
    "self_ensembling": first_steps.AT_ONCE,
    "meta": {"support_patches": 1, "adaptation_steps": 1},
}
STOPPED_AFTER_STEP = 4
# So many of the simulated head's voxels are joined along each axis.
COARSENING = 4


def make():
    """In the working directory."""
    for kind in ("raw", "preprocessed", "results"):
        os.environ[f"nnUNet_{kind}"] = f"nnUNet_{kind}"
    plugin.install()
    make_datasets(write_cohort)
    record_first_steps()
    make_models_and_results()
    make_scores_and_ratings()
    make_starter_results()
    describe_public()
    tidy()


def record_first_steps():
    Path("first_steps").mkdir()
    for name, run in first_steps.RUNS.items():
        with tempfile.TemporaryDirectory() as scratch:
            preprocessed = shutil.copytree("nnUNet_preprocessed", Path(scratch, "preprocessed"))
            account = first_steps.record(run, preprocessed, Path(scratch, "results"))
        Path("first_steps", f"{name}.json").write_text(json.dumps(account))


def make_models_and_results():
    Path("scans").mkdir()
    for path in Path("nnUNet_raw").glob(f"Dataset001_*/imagesTr/{CASE}_*"):
        shutil.copy(path, "scans")
    for name in TRAINERS:
        is_scored = name == SCORED_TRAINER
        model = train_and_stop(name, adaptations=["adv", "self_ensembling"] if is_scored else [])
        words = ["-i", "scans", "-o", f"results/{name}", "-m", model, "-chk", CHECKPOINT]
        if is_scored:
            words.append("--uncertainty")
        run_command("predict", words)


def train_and_stop(name, adaptations):
    """SIGTERM stops it within its second epoch. Returns the model's folder."""
    from nnunetv2.run.run_training import get_trainer_from_args

    with mock.patch.dict(os.environ, nnUNetJoint_settings=json.dumps(SETTINGS | {"adaptations": adaptations})):
        trainer = get_trainer_from_args("1", "3d_fullres", 0, name, first_steps.PLANS, device=torch.device("cpu"))
    train_step, steps = trainer.train_step, []

    def step_and_stop(batch):
        steps.append(train_step(batch))
        if len(steps) == STOPPED_AFTER_STEP:
            signal.raise_signal(signal.SIGTERM)
        return steps[-1]

    trainer.train_step = step_and_stop
    with suppress(SystemExit):
        trainer.run_training()
    fold = Path(trainer.output_folder)
    for path in fold.iterdir():
        # The folder of pseudo-labels stays, as the training goes on with it.
        if path.is_file() and path.name != CHECKPOINT:
            path.unlink()
    return fold.parent


def make_scores_and_ratings():
    results = Path("results", SCORED_TRAINER)
    (labels,) = Path("nnUNet_raw").glob("Dataset001_*/labelsTr")
    run_command("evaluate", ["-i", results, "-r", labels])
    run_command("evaluate", ["rate", "-i", results, "--scans", "scans", "-o", "study"])
    key = json.loads(Path("study/key.json").read_text())
    answers = {item: dict.fromkeys(LANDMARKS, "mostly_accurate") for item in key["items"]}
    ratings = {"version": 1, "study": key["study"], "rater": "r", "answers": answers}
    Path("study/ratings.json").write_text(json.dumps(ratings))
    run_command("evaluate", ["tally", "study/ratings.json", "-k", "study/key.json"])


def make_starter_results():
    """Two visits of one subject. In the second one's label map, a user has drawn a lesion."""
    write_visits(Path("starter/scans"))
    run_command("predict", ["-i", "starter/scans", "-o", "starter/dry_run", "--dry-run"])
    words = ["-i", "starter/scans", "-o", "starter/results"]
    run_command("predict", words)

    classes = json.loads(Path("starter/results/dataset.json").read_text())["labels"]
    path = Path("starter/results", f"{EDITED_VISIT}.nii.gz")
    image = nibabel.load(path)
    labels = np.asanyarray(image.dataobj).copy()
    is_white = labels == classes["right_cerebral_white_matter"]
    x, y, z = np.median(np.argwhere(is_white), axis=0).astype(int)
    labels[x : x + 2, y : y + 3, z + 2 : z + 5] = classes["white_matter_lesion"]
    nibabel.save(nibabel.Nifti1Image(labels, image.affine, image.header), path)
    run_command("predict", words)


def write_visits(folder):
    """The simulated head on coarse voxels. Each visit has other voxels, and lies elsewhere in the scanner."""
    folder.mkdir(parents=True)
    write_head(Path("head"))
    for visit, offset in ((1, 0), (2, 2)):
        for drawn, suffix in (("t1", "T1w"), ("flair", "FLAIR")):
            fine = nibabel.load(f"head/mni152_{drawn}.nii.gz")
            voxels = np.pad(fine.get_fdata(), (COARSENING + offset, COARSENING))
            x, y, z = np.array(voxels.shape) // COARSENING
            voxels = voxels[: x * COARSENING, : y * COARSENING, : z * COARSENING]
            blocks = voxels.reshape(x, COARSENING, y, COARSENING, z, COARSENING)
            coarse = blocks.mean(axis=(1, 3, 5)) * ((blocks > 0).mean(axis=(1, 3, 5)) > 0.5)
            affine = fine.affine @ from_matvec(COARSENING * np.eye(3))
            path = folder / f"sub-01_ses-{visit}_{suffix}.nii.gz"
            nibabel.save(nibabel.Nifti1Image(coarse.astype(np.int16), affine), path)
    shutil.rmtree("head")


def describe_public():
    paths = public.trainer_paths()
    content = {
        "flags": {command: public.flags_of(command) for command in public.COMMANDS},
        "settings": dataclasses.asdict(Settings()),
        "trainers": dict.fromkeys(plugin.TRAINERS, "nnunet_joint.training.trainers"),
        "trainer_paths": paths,
        "planners": PLANNERS,
        "signatures": public.signatures(),
        "attributes": public.attributes(),
        "flag_kinds": {"doubts": DOUBT_KINDS, "notes": NOTE_KINDS},
    }
    Path("public.json").write_text(json.dumps(content, indent=1))


def tidy():
    """Remove the pictures and pages, which nothing reads again, and this machine's paths."""
    for pattern in ("**/*.html", "**/*.png"):
        for path in Path().glob(pattern):
            path.unlink()
    scratch, checkout = str(Path.cwd()), str(Path(nnunet_joint.__file__).parents[1])
    for path in Path().glob("**/*.json"):
        path.write_text(path.read_text().replace(scratch, "/study").replace(checkout, "/checkout"))
    for path in Path().glob("**/recipe.toml"):
        path.write_text(path.read_text().replace(scratch, "../.."))
    for path in filter(Path.is_file, Path().rglob("*")):
        content = path.read_bytes()
        if scratch.encode() in content or checkout.encode() in content:
            sys.exit(f"{path} holds a path of this machine. Remove that in tidy().")


if __name__ == "__main__":
    target = Path(sys.argv[1]).absolute()
    print(f"Pinning {Path(nnunet_joint.__file__).parent}")
    with tempfile.TemporaryDirectory(prefix="release") as folder:
        os.chdir(folder)
        make()
        shutil.copytree(folder, target)

"""The folders that make.py wrote, each with its commit, and the names of what they hold."""

import json
from pathlib import Path

RELEASES = ("73a7c4b", "0950fb9")
"""The oldest first."""

SCORED_TRAINER = "nnUNetTrainerJSTABL"
"""Its checkpoint has the state of two adaptations, and its results were scored and rated."""

# One for each kind of network.
TRAINERS = ("nnUNetTrainerJSTABL_HighRes", "nnUNetTrainerJointPipeline", "nnUNetTrainerJointMeta", SCORED_TRAINER)
CHECKPOINT = "checkpoint_latest.pth"
CASE = "brats2018_0000"
FIRST_VISIT, EDITED_VISIT = "sub-01_ses-1", "sub-01_ses-2"


def folder_of(release):
    return Path(__file__).parent / release


def releases_with(name):
    return [release for release in RELEASES if (folder_of(release) / name).exists()]


def public_of(release):
    return json.loads((folder_of(release) / "public.json").read_text())


def model_in(shell, trainer):
    (model,) = shell.folder("results").glob(f"*/{trainer}__*")
    return model

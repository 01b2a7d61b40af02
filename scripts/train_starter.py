"""Makes the starter model with the project's own commands.

    python scripts/train_starter.py DATA WORK [--steps N] [--further] [--seed N] [--processes N] [-device cuda] ...

DATA holds the folders that nnunet_joint/starter/recipe.toml names. A second run goes on where the first one stopped.
WORK/model is then the model as it is shipped: copy it to nnunet_joint/starter/model, or give it with -m.
"""

import argparse
import json
import math
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import tomlkit
import torch

from nnunet_joint import starter
from nnunet_joint.cli.console import command, count
from nnunet_joint.dataset.description import parse_dataset
from nnunet_joint.errors import InputError
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import Workspace, installed
from nnunet_joint.support.checkpoints import read_checkpoint
from nnunet_joint.support.files import read_json, write_json, write_text, written_atomically

_ID, _NAME, _PLANS = 900, "Dataset900_Starter", "nnUNetPlans"
_TRAINER, _EPOCH = "nnUNetTrainerJSTABL", 100
# Trained weights can teach at once, and a rate as high as a new network's would undo them.
_FURTHER = {"start_from": "starter", "initial_lr": 0.006, "consistency_start": 0, "pseudo_labels_at": [0.06, 0.55]}


def convert(data: Path, workspace: Workspace) -> None:
    recipe: Any = tomlkit.parse(starter.RECIPE.read_text("utf-8"))
    for source in recipe["source"]:
        source["path"] = str(data.absolute() / source["path"])
    write_text(workspace.folder / "recipe.toml", [tomlkit.dumps(recipe)])
    workspace.run("nnUNetJoint_convert", "-d", _ID, "--recipe", workspace.folder / "recipe.toml")


def plan(workspace: Workspace, planner: str, spacing_mm: float) -> None:
    workspace.run(
        *("nnUNetv2_plan_and_preprocess", "-d", _ID, "-c", "3d_fullres", "-pl", planner),
        *("-overwrite_plans_name", _PLANS, "-overwrite_target_spacing", *[spacing_mm] * 3),
        *("-npfp", workspace.workers, "-np", workspace.workers),
    )


def resize(plans: Path, patch: int | None, batch: int | None, further: bool) -> None:
    """A further run keeps the shipped model's sizes, unless others are given."""
    content, sizes = read_json(plans), {"patch_size": patch and [patch] * 3, "batch_size": batch}
    own = content["configurations"]["3d_fullres"]
    usual = read_json(starter.MODEL / "plans.json")["configurations"]["3d_fullres"] if further else own
    own |= {name: size or usual[name] for name, size in sizes.items()}
    write_json(plans, content)


def train(workspace: Workspace, settings: dict[str, Any], device: str, processes: int, final: Path) -> None:
    """Until the `final` checkpoint is there. nnU-Net would go on to predict every training case."""
    words: tuple[object, ...] = ("nnUNetv2_train", _ID, "3d_fullres", "all", "-tr", _TRAINER, "-p", _PLANS, "--c")
    if processes > 1:
        program = installed("nnUNetv2_train")
        words = ("torchrun", "--standalone", "--nproc-per-node", processes, "--no-python", program, *words[1:])
    with workspace.start(*words, "-device", device, show=False, **{VARIABLE: json.dumps(settings)}) as process:
        while process.poll() is None and not final.exists():
            time.sleep(1)
        process.terminate()
    if not final.exists():
        raise InputError(
            f"The training ended early. The end of {workspace.log_file} says why. Run this again to go on."
        )


def pack(checkpoint: Path, folder: Path) -> None:
    """The weights in half precision and what is needed to build their network. No case is named."""
    saved = read_checkpoint(checkpoint, trusted=True)
    plans, content = saved["init_args"]["plans"], saved["init_args"]["dataset_json"]
    dataset = parse_dataset(content, str(checkpoint))
    content = replace(dataset, joint=replace(dataset.joint, cases={})).to_json()
    # nnU-Net holds a layer under several names, which go on sharing one tensor.
    halves: dict[int, torch.Tensor] = {}
    weights = {
        key: halves.setdefault(each.data_ptr(), each.half().contiguous()) if each.is_floating_point() else each
        for key, each in saved["network_weights"].items()
    }
    arguments = {"configuration": saved["init_args"]["configuration"], "plans": plans, "dataset_json": content}
    kept = {key: saved[key] for key in ("trainer_name", "inference_allowed_mirroring_axes")}
    (folder / "fold_all").mkdir(parents=True, exist_ok=True)
    write_json(folder / "plans.json", plans)
    write_json(folder / "dataset.json", content)
    with written_atomically(folder / "fold_all" / "checkpoint_final.pth") as temporary, temporary.open("wb") as file:
        torch.save({"network_weights": weights, "init_args": arguments, **kept}, file)


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=count, default=3000, help="(default: %(default)s)")
    parser.add_argument("--planner", default="JointPlannerStarter", help="(default: %(default)s)")
    parser.add_argument("--spacing", type=float, default=2.0, metavar="MM", help="(default: %(default)s)")
    parser.add_argument("--patch", type=count, metavar="VOXELS", help="its edge (default: the planner's)")
    parser.add_argument("--batch", type=count, help="patches in a step, over all processes (default: the planner's)")
    parser.add_argument("--processes", type=count, default=1, help="one for each core or GPU (default: %(default)s)")
    parser.add_argument("--settings", type=json.loads, default={}, metavar="JSON", help="over the script's own")
    parser.add_argument("--further", action="store_true", help="start from the shipped weights, patch and batch")
    parser.add_argument("--seed", type=int, default=0, help="give each further run a new one (default: %(default)s)")
    parser.add_argument("-device", default="cpu")
    given = parser.parse_args()
    given.work.mkdir(parents=True, exist_ok=True)
    workspace = Workspace(given.work.absolute())
    if not (given.work / "nnUNet_raw" / _NAME).exists():
        convert(given.data, workspace)
    if not (given.work / "nnUNet_preprocessed" / _NAME / "gt_segmentations").exists():
        plan(workspace, given.planner, given.spacing)
    fold = given.work / "nnUNet_results" / _NAME / f"{_TRAINER}__{_PLANS}__3d_fullres" / "fold_all"
    if not (fold / "checkpoint_final.pth").exists():
        resize(given.work / "nnUNet_preprocessed" / _NAME / f"{_PLANS}.json", given.patch, given.batch, given.further)
        epochs = math.ceil(given.steps / _EPOCH)
        settings: dict[str, Any] = {
            "num_epochs": epochs,
            "num_iterations_per_epoch": math.ceil(given.steps / epochs),
            "num_val_iterations_per_epoch": 2,
            "seed": given.seed,
            **(_FURTHER if given.further else {"start_from": None}),
            **given.settings,
        }
        train(workspace, settings, given.device, given.processes, fold / "checkpoint_final.pth")
    pack(fold / "checkpoint_final.pth", given.work / "model")
    print(f"Wrote {given.work / 'model'}")


if __name__ == "__main__":
    main()

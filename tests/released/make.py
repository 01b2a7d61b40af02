"""Makes the stored files of a release, from simulated scans. It is written for 73a7c4b, on PYTHONPATH.

python tests/released/make.py tests/released/COMMIT
"""

import argparse
import dataclasses
import importlib
import inspect
import json
import os
import shutil
import signal
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import torch

COMMANDS = ("check", "convert", "demo", "evaluate", "predict", "pseudo_healthy")
TRAINERS = (
    "nnUNetTrainerJSTABL_HighRes",
    "nnUNetTrainerJointPipeline",
    "nnUNetTrainerJointMeta",
    "nnUNetTrainerJSTABL",
)
VARIABLE = "nnUNetJoint_settings"
EARLY = {"start": 0, "ramp": 0}
SETTINGS = {
    **{"num_epochs": 2, "num_iterations_per_epoch": 3, "seed": 0, "pasted_lesions": 1},
    **{"adv": EARLY, "self_ensembling": EARLY, "meta": {"support_patches": 1, "adaptation_steps": 1}},
}


def run(command, *words):
    sys.argv = [command, *map(str, words)]
    importlib.import_module(f"nnunet_joint.cli.{command}").main()


def flags_of(command):
    """By subcommand."""

    def listed(parser):
        found = {"": {flag: action.nargs for action in parser._actions for flag in action.option_strings}}
        for action in parser._actions:
            if isinstance(action, argparse._SubParsersAction):
                found |= {name: listed(each)[""] for name, each in action.choices.items()}
        return found

    def stop(parser, *_):
        raise LookupError(listed(parser))

    stock, argparse.ArgumentParser.parse_args = argparse.ArgumentParser.parse_args, stop
    try:
        run(command)
    except LookupError as error:
        return error.args[0]
    finally:
        argparse.ArgumentParser.parse_args = stock


def signatures():
    from nnunet_joint import predict

    calls = {name: getattr(predict, name) for name in predict.__all__}
    calls |= {name: getattr(predict.Segmenter, name) for name in ("predict_case", "predict_folder")}
    return {
        name: [[p.name, p.kind.name] for p in inspect.signature(f).parameters.values()] for name, f in calls.items()
    }


def train(name):
    """The last one is stopped within an epoch, with the state of two adaptations."""
    from nnunetv2.run.run_training import get_trainer_from_args

    stops = name == TRAINERS[-1]
    os.environ[VARIABLE] = json.dumps(SETTINGS | {"adaptations": ["adv", "self_ensembling"] * stops})
    trainer = get_trainer_from_args("1", "3d_fullres", 0, name, "nnUNetJointCPUPlans", device=torch.device("cpu"))
    stock = trainer.descend
    trainer.descend = lambda terms: [stock(terms), trainer.steps_done == 3 and signal.raise_signal(signal.SIGTERM)][0]
    with suppress(SystemExit):
        trainer.run_training()
    del os.environ[VARIABLE]
    fold = Path(trainer.output_folder)
    for path in fold.iterdir():
        if path.name != "checkpoint_latest.pth":
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    return fold.parent


def make(target):
    os.environ |= {f"nnUNet_{kind}": f"nnUNet_{kind}" for kind in ("raw", "preprocessed", "results")}
    from nnunet_joint.evaluation.ratings import LANDMARKS
    from nnunet_joint.synthesis.cohort import write_cohort
    from nnunet_joint.training.settings import Settings
    from nnunetv2.experiment_planning import plan_and_preprocess_api as stock

    from nnunet_joint import plugin

    write_cohort(Path("cohort"), subjects=2, spacing_mm=10, seed=0)
    shutil.rmtree("cohort/truth")
    run(
        "convert",
        "-d",
        1,
        "--source",
        "neuromorphometrics",
        "cohort/controls",
        "--source",
        "brats2018",
        "cohort/patients",
    )
    stock.extract_fingerprints([1], num_processes=1)
    stock.plan_experiments([1], "JointPlannerCPU")
    (file,) = Path("nnUNet_preprocessed").glob("*/nnUNetJointCPUPlans.json")
    plans = json.loads(file.read_text())
    network = plans["configurations"]["3d_fullres"]["architecture"]["arch_kwargs"]
    network["features_per_stage"] = [4] * network["n_stages"]
    file.write_text(json.dumps(plans))
    stock.preprocess([1], "nnUNetJointCPUPlans", ["3d_fullres"], [1])
    (raw,) = Path("nnUNet_raw").iterdir()
    Path("scans").mkdir()
    for path in raw.glob("imagesTr/brats2018_0000_*"):
        shutil.copy(path, "scans")
    for name in TRAINERS:
        model = train(name)
        extra = ["--uncertainty"] * (name == TRAINERS[-1])
        run("predict", "-i", "scans", "-o", f"results/{name}", "-m", model, "-chk", "checkpoint_latest.pth", *extra)
    results = Path("results", TRAINERS[-1])
    run("evaluate", "-i", results, "-r", raw / "labelsTr")
    run("evaluate", "rate", "-i", results, "--scans", "scans", "-o", "study")
    key = json.loads(Path("study/key.json").read_text())
    answers = {item: dict.fromkeys(LANDMARKS, "mostly_accurate") for item in key["items"]}
    Path("study/ratings.json").write_text(
        json.dumps({"version": 1, "study": key["study"], "rater": "r", "answers": answers})
    )
    run("evaluate", "tally", "study/ratings.json", "-k", "study/key.json")
    public = {
        "flags": {command: flags_of(command) for command in COMMANDS},
        "settings": dataclasses.asdict(Settings()),
        "trainers": {name: f"nnunet_joint.training.trainers.{module}" for name, module in plugin.TRAINERS.items()},
        "signatures": signatures(),
    }
    Path("public.json").write_text(json.dumps(public, indent=1))
    for pattern in ("**/*.html", "**/*.png"):
        for path in Path().glob(pattern):
            path.unlink()
    for pattern, instead in (("**/*.json", "/study"), ("**/*.toml", "../..")):
        for path in Path().glob(pattern):
            path.write_text(path.read_text().replace(str(Path.cwd()), instead))
    shutil.copytree(".", target)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    with tempfile.TemporaryDirectory(prefix="release") as scratch:
        os.chdir(scratch)
        make(folder)

"""The flags, names and signatures that earlier releases offered are still there."""

import ast
import importlib
import json
from pathlib import Path

import nnunetv2
import pytest
import torch
from released import public
from released.folders import RELEASES, SCORED_TRAINER, public_of
from support import CPU_PLANS

import nnunet_joint
from nnunet_joint import plugin, starter
from nnunet_joint.errors import InputError
from nnunet_joint.predict import Flag, Record


def listing(key):
    """A test's mark: for each release that has recorded them, the names under this key of public.json."""
    releases = [release for release in RELEASES if key in public_of(release)]
    return pytest.mark.parametrize("then", [public_of(release)[key] for release in releases], ids=releases)


def dotted_keys(block, above=""):
    for key, value in block.items():
        if isinstance(value, dict):
            yield from dotted_keys(value, f"{above}{key}.")
        else:
            yield above + key


@listing("flags")
def test_every_flag_still_takes_what_it_took(then):
    for command, subcommands in then.items():
        now = public.flags_of(command)
        for subcommand, flags in subcommands.items():
            assert flags.items() <= now[subcommand].items(), f"{command} {subcommand}"


@pytest.mark.parametrize("release", RELEASES)
def test_every_setting_is_still_taken_and_saved_with_the_plans(release, in_process, monkeypatch):
    from nnunetv2.run.run_training import get_trainer_from_args

    settings = public_of(release)["settings"]
    monkeypatch.setenv("nnUNetJoint_settings", json.dumps(settings))
    trainer = get_trainer_from_args("1", "3d_fullres", 0, SCORED_TRAINER, CPU_PLANS, device=torch.device("cpu"))
    assert set(dotted_keys(settings)) <= set(dotted_keys(trainer.plans_manager.plans["joint"]))


@listing("trainers")
def test_nnunet_finds_every_trainer_and_so_does_its_import_path(then):
    from nnunetv2.utilities.find_objects import recursive_find_trainer_class_by_name

    plugin.install()
    for name, module in then.items():
        trainer = getattr(importlib.import_module(module), name)
        assert trainer.__name__ == name
        assert recursive_find_trainer_class_by_name(name) is trainer


@listing("trainer_paths")
def test_every_module_of_trainers_keeps_its_trainers(then):
    now = public.trainer_paths()
    for module, names in then.items():
        assert set(names) <= set(now[module]), module


@listing("planners")
def test_nnunet_finds_every_planner(then):
    from nnunetv2.utilities import find_class_by_name

    plugin.install()
    folder = str(Path(nnunetv2.__path__[0], "experiment_planning"))
    for name in then:
        planner = find_class_by_name.recursive_find_python_class(folder, name, "nnunetv2.experiment_planning")
        assert planner.__name__ == name


@listing("signatures")
def test_every_call_keeps_its_arguments(then):
    now = public.signatures()
    for name, parameters in then.items():
        assert now[name][: len(parameters)] == parameters, name


@listing("attributes")
def test_every_class_keeps_its_fields_and_properties(then):
    now = public.attributes()
    for name, attributes in then.items():
        assert set(attributes) <= set(now[name]), name


@listing("flag_kinds")
def test_every_kind_of_flag_is_still_named_in_the_code(then):
    """No list holds them, and it would take a faulty scan for each to raise them."""
    texts = set()
    for path in Path(nnunet_joint.__file__).parent.rglob("*.py"):
        nodes = ast.walk(ast.parse(path.read_bytes()))
        texts |= {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert set(then["doubts"] + then["notes"]) - texts == set()


@listing("flag_kinds")
def test_every_kind_of_flag_is_still_a_doubt_or_a_note(then):
    record = Record("case", "model", flags=tuple(Flag(kind, "") for kind in then["doubts"] + then["notes"]))
    assert [flag.kind for flag in record.doubts] == then["doubts"]
    assert [flag.kind for flag in record.notes] == then["notes"]


def test_error_and_starter_model_keep_their_names():
    assert issubclass(InputError, ValueError)
    assert (Path(starter.MODEL) / "plans.json").is_file()

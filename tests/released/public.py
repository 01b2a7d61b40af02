"""What the code at hand offers its users: flags, names and signatures."""

import argparse
import dataclasses
import importlib
import inspect
import sys
import warnings
from importlib.metadata import entry_points
from unittest import mock

COMMANDS = ("check", "convert", "demo", "evaluate", "predict", "preview", "pseudo_healthy")


def run_command(command, words):
    """In this process, which gets back the hooks that a command sets."""
    (entry_point,) = entry_points(group="console_scripts", name=f"nnUNetJoint_{command}")
    with (
        mock.patch("sys.argv", [command, *map(str, words)]),
        mock.patch("sys.excepthook", sys.excepthook),
        warnings.catch_warnings(),
    ):
        entry_point.load()()


class ParserFound(Exception):
    """Ends a command as soon as it has built its parser."""


def flags_of(command):
    """By subcommand, each flag with the number of words that it takes."""

    def stop(parser, *_):
        raise ParserFound(parser)

    def flags(parser):
        return {flag: action.nargs for action in parser._actions for flag in action.option_strings}

    try:
        with mock.patch.object(argparse.ArgumentParser, "parse_args", stop):
            run_command(command, [])
    except ParserFound as found:
        (parser,) = found.args
    by_subcommand = {"": flags(parser)}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            by_subcommand |= {name: flags(each) for name, each in action.choices.items()}
    return by_subcommand


def signatures():
    """Of all that `predict` exports, and of the public methods of `Segmenter`."""
    from nnunet_joint import predict

    calls = {name: getattr(predict, name) for name in predict.__all__}
    methods = inspect.getmembers(predict.Segmenter, inspect.isfunction)
    calls |= {name: method for name, method in methods if not name.startswith("_")}
    return {
        name: [[parameter.name, parameter.kind.name] for parameter in inspect.signature(call).parameters.values()]
        for name, call in calls.items()
    }


def attributes():
    """The fields and public properties of the classes that `predict` exports."""
    from nnunet_joint import predict

    found = {}
    for name in predict.__all__:
        exported = getattr(predict, name)
        fields = dataclasses.fields(exported) if dataclasses.is_dataclass(exported) else ()
        properties = inspect.getmembers(exported, inspect.isdatadescriptor)
        found[name] = [field.name for field in fields] + [each for each, _ in properties if not each.startswith("_")]
    return found


def trainer_paths():
    """The trainers that each public module of `training.trainers` has."""
    from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

    package, found = "nnunet_joint.training.trainers", {}
    for module in (package, f"{package}.base", f"{package}.jstabl", f"{package}.meta", f"{package}.pipeline"):
        classes = inspect.getmembers(importlib.import_module(module), inspect.isclass)
        found[module] = [name for name, each in classes if issubclass(each, nnUNetTrainer) and not name.startswith("_")]
    return found

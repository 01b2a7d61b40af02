"""nnUNetJoint_convert: labelled datasets to one joint nnU-Net dataset."""

import argparse
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from dataset_conversion.layouts import layout_names
from nnunet_joint.cli.console import command, count, table
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.support.cores import usable_cores
from nnunet_joint.support.memory import keep_freed_memory

if TYPE_CHECKING:
    from dataset_conversion.convert import Plan
    from dataset_conversion.recipe import Recipe


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description="Convert labelled datasets to one joint dataset in nnUNet_raw.")
    parser.add_argument("-d", type=int, required=True, metavar="ID", help="the new dataset's id, 0 to 999")
    parser.add_argument("--name", help="the new dataset's name (default: the recipe's, or Joint)")
    parser.add_argument("--recipe", type=Path, metavar="FILE.toml", help="sources of your own, or with your own labels")
    for flag, text in {
        "--source": f"a folder of training cases; repeat it for each. Layouts: {', '.join(layout_names())}",
        "--test-source": "a folder of held-out cases, for imagesTs and labelsTs; repeat it for each",
    }.items():
        parser.add_argument(flag, nargs=2, action="append", default=[], metavar=("LAYOUT", "PATH"), help=text)
    for flag, item, text in (
        ("--hold-out", "SUBJECT", "make these subjects of a source test cases"),
        ("--exclude", "PATTERN", "leave out these subjects, folders or files of a source"),
        ("--harmonise", "STEP", "where a source's scans need it: strip the skull, register to the T1, n4 for bias"),
    ):
        parser.add_argument(flag, nargs="+", action="append", default=[], metavar=(f"SOURCE {item}", item), help=text)
    parser.add_argument(
        "--grouping", choices=("standard", "himmetoglu", "structures"), help="how structures form tissue classes"
    )
    parser.add_argument("--dry-run", action="store_true", help="check every file and show the table, but write nothing")
    parser.add_argument("--overwrite", action="store_true", help="replace the raw dataset of this id and name")
    parser.add_argument(
        "-np", type=count, default=min(8, usable_cores()), help="cases at a time (default: %(default)s)"
    )
    return parser


def _recipe(arguments: argparse.Namespace) -> "Recipe":
    from dataset_conversion.recipe import Recipe, parse_source, read_recipe
    from dataset_conversion.sources import source_name

    recipe = read_recipe(arguments.recipe) if arguments.recipe else Recipe()
    entries = list(recipe.source)
    for test, given in ((False, arguments.source), (True, arguments.test_source)):
        entries += [parse_source({"layout": layout, "path": path, "test": test}, "--source") for layout, path in given]
    names = [source_name(entry) for entry in entries]
    for key in ("hold_out", "exclude", "harmonise"):
        flag = "--" + key.replace("_", "-")
        for source, *items in getattr(arguments, key):
            chosen = [index for index, entry in enumerate(entries) if source in (names[index], entry.layout)]
            if not chosen or not items:
                raise InputError(f"{flag} takes a source and then its values. {suggestion(source, set(names))}")
            added = getattr(parse_source({"manifest": "-", key: items}, flag), key)
            for index in chosen:
                entries[index] = replace(entries[index], **{key: getattr(entries[index], key) + added})
    return replace(
        recipe,
        source=tuple(entries),
        name=arguments.name or recipe.name,
        grouping=arguments.grouping or recipe.grouping,
    )


def _print_plan(plan: "Plan") -> None:
    from nnunet_joint.domain.registry import domain_of

    dataset = plan.dataset
    rows = [["source", "role", "subjects", "training", "test", *dataset.channels]]
    for name, source in dataset.joint.sources.items():
        entries = [entry for entry in plan.cases.values() if entry.case.source == name]
        counts = [len({entry.case.subject for entry in entries})]
        counts += [sum(entry.case.test == test for entry in entries) for test in (False, True)]
        counts += [sum(channel in entry.files for entry in entries) for channel in dataset.channels]
        rows.append([name, source.role, *map(str, counts)])
    print(table(rows))
    for name, source in dataset.joint.sources.items():
        absent = f"; has no {', '.join(source.absent)}" if source.absent else ""
        print(f"{name} annotates {', '.join(dataset.levels_of(source)) or 'nothing'}{absent}")
    print("channels: " + ", ".join(f"_{index:04d} {name}" for index, name in enumerate(dataset.channels)))
    if not domain_of(dataset).mirrored(dataset):
        print("Training will not mirror scans, as a class of one side has no twin. Name them left_X and right_X.")


@command
def main() -> None:
    parser = _parser()
    arguments = parser.parse_args()
    if not arguments.source and not arguments.recipe:
        parser.error("give --source LAYOUT PATH or --recipe FILE.toml")

    from dataset_conversion.convert import check, dataset_folder, write

    keep_freed_memory(in_threads=True)
    recipe = _recipe(arguments)
    target = None if arguments.dry_run else dataset_folder(arguments.d, recipe, overwrite=arguments.overwrite)
    plan = check(recipe, arguments.np)
    _print_plan(plan)
    if target is None:
        return
    done = write(plan, target, arguments.np)
    steps = Counter((plan.cases[name].case.source, step) for name in done for step in done[name])
    for (source, step), cases in steps.items():
        print(f"{source}: {step} in {cases} cases")
    print(f"Wrote {target}. Look through its contact_sheet.")
    print(f"Next: nnUNetv2_plan_and_preprocess -d {arguments.d} -c 3d_fullres --verify_dataset_integrity")

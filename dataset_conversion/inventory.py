"""From a recipe to the cases, channels and labels of a dataset, without opening an image."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from dataset_conversion.layout import LABELS, Found
from dataset_conversion.recipe import Recipe
from dataset_conversion.scan_files import warn_of_unread
from dataset_conversion.sources import Origin, holds_out, open_source, safe, source_name
from nnunet_joint.dataset.classes import CLASSES, MODALITIES, REGIONS
from nnunet_joint.dataset.description import Case, JointBlock, JointDataset, Source, parse_dataset
from nnunet_joint.dataset.splits import shared_subjects
from nnunet_joint.errors import InputError, raise_all, suggestion
from nnunet_joint.support.folders import folded


@dataclass(frozen=True)
class CaseFiles:
    """A case and its files by part: modalities, and LABELS."""

    case: Case
    origin: Origin
    files: dict[str, Found] = field(default_factory=dict)


def find_cases(recipe: Recipe) -> tuple[dict[str, CaseFiles], list[str]]:
    """All cases by their names in the dataset, and every fault that shows without opening an image."""
    files, faults = _find_files(recipe)
    shared = (recipe.channels or MODALITIES)[0]
    cases: dict[str, CaseFiles] = {}
    # Names that differ in letter case alone are one name. It is spelt as on the shared modality's file.
    spellings: dict[str, str] = {}
    owners: dict[object, Found] = {}
    for origin, file in sorted(files, key=lambda pair: pair[1].part != shared):
        source = "_".join(filter(None, (origin.name, safe(file.site))))
        source, name, subject = (
            spellings.setdefault(folded(each), each)
            for each in (source, f"{source}_{safe(file.case)}", f"{origin.cohort or source}_{safe(file.subject)}")
        )
        case = Case(source, subject, file.test, model_labelled=origin.model_labelled)
        entry = cases.setdefault(name, CaseFiles(case, origin))
        owner = owners.setdefault((origin.name, file.path, file.volume), file)
        if file.part in entry.files or entry.case != case:
            other = entry.files.get(file.part) or next(iter(entry.files.values()))
            faults.append(f"{file.path} and {other.path} give the case {file.case} twice. Keep one, or exclude one.")
            continue
        if owner is not file:
            faults.append(
                f"{file.path} is both the {owner.part} of {owner.case} and the {file.part} of {file.case}. "
                "Correct the patterns or the manifest."
            )
        entry.files[file.part] = file
    for entry in cases.values():
        faults += [
            f"{next(iter(entry.files.values())).path} has no {part} beside it. "
            f"Add the file ({entry.origin.naming}), or move the case out of the folder."
            for part in ((shared,) if entry.origin.role == "unlabelled" else (shared, LABELS))
            if part not in entry.files
        ]
    order = list(dict.fromkeys(origin.name for origin, _ in files))
    return dict(sorted(cases.items(), key=lambda pair: (order.index(pair[1].origin.name), pair[0]))), faults


def _find_files(recipe: Recipe) -> tuple[list[tuple[Origin, Found]], list[str]]:
    """Entries of one name form one source."""
    origins: dict[str, Origin] = {}
    files: list[tuple[Origin, Found]] = []
    faults = []
    for entry in recipe.source:
        try:
            origin, found = open_source(entry, recipe)
        except InputError as error:
            faults.append(str(error))
            continue
        first = origins.setdefault(origin.name, origin)
        if replace(origin, naming=first.naming) != first:
            faults.append(f"{entry.path} is in the source {origin.name}, but is treated otherwise. Give it a name.")
        files += [(origin, file) for file in found]
    # Sources may share a folder.
    taken = {file.path for _, file in files}
    for entry in (entry for entry in recipe.source if not faults and not entry.manifest):
        warn_of_unread(Path(entry.path), taken, source_name(entry), entry.exclude)
    for name, pattern in {(source_name(entry), each) for entry in recipe.source for each in entry.hold_out}:
        own = [file for origin, file in files if origin.name == name]
        if own and not any(holds_out([pattern], file) for file in own):
            remedy = suggestion(pattern, sorted({file.subject for file in own})[:20])
            faults.append(f"The source {name} has no subject {pattern} to hold out. {remedy}")
    return files, faults


def channels_of(cases: Mapping[str, CaseFiles], recipe: Recipe) -> tuple[str, ...]:
    """A modality that no labelled training case has could not be learnt."""
    taught = (entry for entry in cases.values() if not entry.case.test and entry.origin.role != "unlabelled")
    parts = {part for entry in taught for part in entry.files}
    shared, *others = recipe.channels or MODALITIES
    return (shared, *(name for name in others if name in parts))


def describe(cases: Mapping[str, CaseFiles], recipe: Recipe) -> JointDataset:
    """The dataset that holds these cases, with the modalities and classes that its training cases have."""
    records = {name: entry.case for name, entry in cases.items()}
    training = [name for name, case in records.items() if not case.test]
    origins = {entry.case.source: entry.origin for entry in cases.values()}
    tasks = {name: task for case in training for name, task in cases[case].origin.tasks.items()}
    if not tasks:
        raise InputError("No training case has labels, so there is nothing to learn. Add a --source with labels.")
    raise_all(_contradictions(records, origins, recipe, list(tasks)))

    order = list(dict.fromkeys((*CLASSES, *recipe.classes, *tasks)))
    classes = {
        name: tasks[name] for name in sorted(tasks, key=lambda name: (tasks[name] == "lesion", order.index(name)))
    }
    channels, sources = channels_of(cases, recipe), {}
    for name, origin in origins.items():
        parts = {part for entry in cases.values() if entry.case.source == name for part in entry.files}
        absent = [
            each
            for each, task in classes.items()
            if origin.tasks
            and each not in origin.tasks
            and (each in origin.absent or (origin.healthy and task == "lesion"))
        ]
        annotates = tuple(each for each in classes if each in origin.tasks)
        sources[name] = Source(origin.role, tuple(each for each in channels if each in parts), annotates, tuple(absent))
    ignores = any(each.labelling.ignore or set(each.labelling.doubtful) & set(classes) for each in origins.values())
    labels = {name: value for value, name in enumerate(("background", *classes, *["ignore"] * ignores))}
    regions = {name: members for name, members in REGIONS.items() if set(members) <= set(classes)}
    joint = JointBlock(classes, sources, records, regions | dict(recipe.regions), recipe.grouping)
    return parse_dataset(JointDataset(channels, labels, joint).to_json(), "The recipe's dataset")


def _contradictions(
    records: Mapping[str, Case], origins: Mapping[str, Origin], recipe: Recipe, classes: list[str]
) -> Iterator[str]:
    training = {name for name, case in records.items() if not case.test}
    for subject in shared_subjects(records, training, set(records) - training):
        yield f"{subject} has both training and test scans. Keep a subject's scans on one side."
    for name, origin in origins.items():
        if untaught := [each for each in origin.tasks if each not in classes]:
            yield f"{name} has test cases only, and no training case has {untaught[0]}. Give such cases with --source."
    for name in {each for entry in recipe.source for each in entry.absent}.union(recipe.classes) - {*classes, *CLASSES}:
        yield f"The recipe names the class {name}, which no source annotates. {suggestion(name, classes)}"


def warn_of_missing_modalities(cases: Mapping[str, CaseFiles], dataset: JointDataset) -> None:
    """A case may lack a modality, but a misnamed file looks just the same."""
    parts = {part: file for entry in cases.values() for part, file in entry.files.items()}
    for part in sorted(set(parts) - {*dataset.channels, LABELS}):
        warnings.warn(
            f"Files such as {parts[part].path} are left out: {part} is in no labelled training case, or not among "
            "the recipe's channels.",
            stacklevel=2,
        )
    for name, source in dataset.joint.sources.items():
        members = {case: entry.files for case, entry in cases.items() if entry.case.source == name}
        for modality in source.modalities:
            if lacking := [case for case, files in members.items() if modality not in files]:
                warnings.warn(
                    f"{len(lacking)} of {len(members)} cases lack {modality}, such as {lacking[0]}.", stacklevel=2
                )

"""From a recipe to the cases, channels and labels of a dataset, without opening an image."""

import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from dataset_conversion.layout import LABELS, Found
from dataset_conversion.recipe import Recipe
from dataset_conversion.scan_files import warn_of_unread
from dataset_conversion.sources import Origin, holds_out, open_source, safe, source_name
from nnunet_joint.brain.classes import CLASSES, FREESURFER, FREESURFER_GROUPINGS, MODALITIES, REGIONS
from nnunet_joint.brain.groupings import nesting_of
from nnunet_joint.brain.names import class_named
from nnunet_joint.dataset.description import JointBlock, JointDataset, Source, Step, Task, TrainingCase, parse_dataset
from nnunet_joint.dataset.splits import shared_subjects
from nnunet_joint.errors import InputError, raise_all, suggestion
from nnunet_joint.support.names import folded

_STRUCTURES = FREESURFER_GROUPINGS["structures"]


@dataclass(frozen=True)
class CaseFiles:
    """A case and its files by part: modalities, and LABELS."""

    case: TrainingCase
    origin: Origin
    files: dict[str, Found] = field(default_factory=dict)

    @property
    def first(self) -> Found:
        """The file that names it in messages."""
        return next((file for part, file in self.files.items() if part != LABELS), None) or self.files[LABELS]

    @property
    def steps(self) -> tuple[Step, ...]:
        stripping: tuple[Step, ...] = ("strip",) if any(file.has_skull for file in self.files.values()) else ()
        return () if self.case.painted else (*self.origin.harmonise, *stripping)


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
        case = TrainingCase(source, subject, file.test, model_labelled=origin.model_labelled)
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
    for name, entry in cases.items():
        path, origin, is_scanned = entry.first.path, entry.origin, entry.first.part != LABELS
        if not is_scanned and origin.paints:
            cases[name] = replace(entry, case=replace(entry.case, painted=True))
            if entry.case.test:
                faults.append(
                    f"{path} has no scan beside it to test on. Give it with --source, and do not hold it out."
                )
        elif not is_scanned or (origin.role != "unlabelled" and LABELS not in entry.files):
            faults.append(
                f"{path} has no {LABELS if is_scanned else 'scan'} beside it. "
                f"Add the file ({origin.naming}), or move the case out of the folder."
            )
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
    """Those of the labelled training cases. Label maps of tissue teach any, so they give all that are asked for."""
    taught = [entry for entry in cases.values() if not entry.case.test and entry.origin.role != "unlabelled"]
    wanted, parts = recipe.channels or MODALITIES, {part for entry in taught for part in entry.files}
    paints = recipe.channels and any(entry.case.painted for entry in taught)
    return tuple(name for name in wanted if paints or name in parts) or wanted


def describe(cases: Mapping[str, CaseFiles], recipe: Recipe) -> JointDataset:
    """The dataset that holds these cases, with the modalities and classes that its training cases have."""
    records = {name: entry.case for name, entry in cases.items()}
    origins = {entry.case.source: entry.origin for entry in cases.values()}
    taught = {name: task for each in cases.values() if not each.case.test for name, task in each.origin.tasks.items()}
    if not taught:
        raise InputError("No training case has labels, so there is nothing to learn. Add a --source with labels.")
    if all(entry.case.painted and entry.origin.role == "lesion" for entry in cases.values() if entry.origin.tasks):
        raise InputError("Masks of lesions need brains to be painted into. Add a --source with labels of tissue.")
    unions = {class_named(name): members for name, members in recipe.regions.items()}
    nesting = nesting_of(recipe.grouping, unions, [origin.tasks for origin in origins.values()])
    meanings = nesting.resolve(taught)
    tasks: dict[str, Task] = {part: taught.get(part, taught[name]) for name in taught for part in meanings[name]}
    # A test case may have coarser labels than training has, but no finer ones.
    tested = nesting.resolve([*taught, *(name for origin in origins.values() for name in origin.tasks)])
    meanings |= {name: parts for name, parts in tested.items() if name not in meanings and set(parts) <= set(tasks)}
    raise_all(_contradictions(records, origins, recipe, list(meanings | tasks)))

    order = list(dict.fromkeys((*CLASSES, *recipe.classes, *(name for name in taught if name in tasks), *tasks)))
    classes = {
        name: tasks[name] for name in sorted(tasks, key=lambda name: (tasks[name] == "lesion", order.index(name)))
    }
    channels, sources = channels_of(cases, recipe), {}
    for name, origin in origins.items():
        parts = {part for entry in cases.values() if entry.case.source == name for part in entry.files}
        annotates = tuple(each for each in classes if any(each in meanings[own] for own in origin.tasks))
        lacking = nesting.within(origin.absent, classes)
        absent = tuple(
            each
            for each, task in classes.items()
            if origin.tasks and each not in annotates and (each in lacking or (origin.healthy and task == "lesion"))
        )
        sets = tuple(each for each in origin.tasks if each not in classes)
        modalities = tuple(each for each in channels if each in parts)
        sources[name] = Source(origin.role, modalities, annotates, absent, sets=sets)
    ignores = any(each.labelling.ignore or set(each.labelling.doubtful) & set(classes) for each in origins.values())
    labels = {name: value for value, name in enumerate(("background", *classes, *["ignore"] * ignores))}
    regions = {name: members for name, members in REGIONS.items() if set(members) <= set(classes)}
    for name, members in recipe.regions.items():
        if class_named(name) not in meanings or set(members) <= set(meanings):
            regions[name] = tuple(part for member in members for part in meanings.get(member, [member]))
    regions |= {name: members for name, members in meanings.items() if name not in classes}
    joint = JointBlock(classes, sources, records, regions, recipe.grouping)
    return parse_dataset(JointDataset(channels, labels, joint).to_json(), "The recipe's dataset")


def _contradictions(
    records: Mapping[str, TrainingCase], origins: Mapping[str, Origin], recipe: Recipe, classes: list[str]
) -> Iterator[str]:
    training = {name for name, case in records.items() if not case.test}
    for subject in shared_subjects(records, training, set(records) - training):
        yield f"{subject} has both training and test scans. Keep a subject's scans on one side."
    for name, origin in origins.items():
        if untaught := [each for each in origin.tasks if each not in classes]:
            yield f"{name} has test cases only, and no training case has {untaught[0]}. Give such cases with --source."
    if recipe.grouping == "structures" and set(classes) & set(FREESURFER) and set(classes).isdisjoint(_STRUCTURES):
        yield "No source has FreeSurfer's structures, which the grouping asks for. Add one, or leave the grouping out."
    named = {each for entry in recipe.source for each in entry.absent}.union(recipe.classes)
    for name in named - {*classes, *CLASSES, *REGIONS}:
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
            if lacking := [case for case in members if modality not in members[case] and not dataset.is_painted(case)]:
                warnings.warn(
                    f"{len(lacking)} of {len(members)} cases lack {modality}, such as {lacking[0]}.", stacklevel=2
                )

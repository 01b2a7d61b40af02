"""From source folders to the cases, channels and labels of a dataset, without opening an image."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from dataset_conversion.layout import LABELS, Layout
from dataset_conversion.layouts import layout_names, load_layout
from nnunet_joint.dataset.classes import CLASSES, MODALITIES, REGIONS
from nnunet_joint.dataset.description import Case, JointBlock, JointDataset, Source
from nnunet_joint.dataset.splits import shared_subjects
from nnunet_joint.errors import InputError, raise_all


@dataclass(frozen=True)
class SourceFolder:
    layout: str
    path: Path
    test: bool = False


@dataclass(frozen=True)
class CaseFiles:
    """A case and its files by part: modalities, and LABELS."""

    case: Case
    layout: Layout
    files: dict[str, Path] = field(default_factory=dict)


def find_cases(folders: Sequence[SourceFolder]) -> dict[str, CaseFiles]:
    """All cases by their names in the dataset. Folders of one layout form one source.

    Raises:
        InputError: Lists every folder without cases, and every missing or duplicate file.
    """
    cases: dict[str, CaseFiles] = {}
    faults = []
    for folder in folders:
        layout = load_layout(folder.layout)
        try:
            found = list(layout.find(folder.path))
        except OSError as error:
            faults.append(f"{error.filename} cannot be searched ({error.strerror}). Give the dataset's folder.")
            continue
        if folder.test and not layout.labelled:
            faults.append(f"{folder.path} has no labels to test against. Give it with --source, or just predict it.")
        if not found:
            faults.append(_nothing_found(folder, layout))
        for file in found:
            name = _name(folder.layout, file.case)
            case = Case(folder.layout, _name(folder.layout, file.subject), folder.test)
            entry = cases.setdefault(name, CaseFiles(case, layout))
            if file.part in entry.files or entry.case != case:
                other = entry.files.get(file.part) or next(iter(entry.files.values()))
                faults.append(f"{file.path} and {other} give the case {file.case} twice. Keep one.")
            else:
                entry.files[file.part] = file.path
    for entry in cases.values():
        for part in (MODALITIES[0], LABELS) if entry.layout.labelled else MODALITIES[:1]:
            if part not in entry.files:
                faults.append(
                    f"{next(iter(entry.files.values()))} has no {part} beside it. "
                    f"Add the file ({entry.layout.naming}), or move the case out of the folder."
                )
    raise_all(faults)
    return cases


def describe(cases: dict[str, CaseFiles]) -> JointDataset:
    """The dataset that holds these cases, with the modalities and classes that its training cases have."""
    training = {name: entry for name, entry in cases.items() if not entry.case.test}
    layouts = {entry.case.source: entry.layout for entry in cases.values()}
    if untrained := set(layouts) - {entry.case.source for entry in training.values()}:
        raise InputError(f"{min(untrained)} has test cases only. Give its training cases with --source.")
    if not any(layout.labelled for layout in layouts.values()):
        raise InputError("Every source is unlabelled, so there is nothing to learn. Add a --source with labels.")
    records = {name: entry.case for name, entry in cases.items()}
    if shared := shared_subjects(records, training, set(cases) - set(training)):
        raise InputError(f"{shared[0]} has both training and test scans. Keep a subject's scans on one side.")

    # A modality that no labelled case has could not be learnt.
    channels = tuple(
        name for name in MODALITIES if any(name in entry.files for entry in training.values() if entry.layout.labelled)
    )

    def modalities(source: str) -> tuple[str, ...]:
        entries = [entry for entry in training.values() if entry.case.source == source]
        return tuple(name for name in channels if any(name in entry.files for entry in entries))

    classes = {name: task for name, task in CLASSES.items() if any(name in each.classes for each in layouts.values())}
    lesions = tuple(name for name, task in classes.items() if task == "lesion")
    sources = {
        name: Source(layout.role, modalities(name), tuple(layout.classes), lesions if layout.healthy else ())
        for name, layout in layouts.items()
    }
    regions = {name: members for name, members in REGIONS.items() if set(members) <= set(classes)}
    labels = {name: value for value, name in enumerate(("background", *classes))}
    return JointDataset(channels, labels, JointBlock(classes, sources, records, regions))


def warn_of_missing_modalities(cases: dict[str, CaseFiles], dataset: JointDataset) -> None:
    """A case may lack a modality, but a misnamed file looks just the same."""
    for modality in MODALITIES:
        unused = [entry.files[modality] for entry in cases.values() if modality in entry.files]
        if unused and modality not in dataset.channels:
            warnings.warn(
                f"No labelled training case has {modality}, so files such as {unused[0]} are left out.", stacklevel=2
            )
    for name, source in dataset.joint.sources.items():
        members = {case: entry.files for case, entry in cases.items() if entry.case.source == name}
        for modality in source.modalities:
            if lacking := [case for case, files in members.items() if modality not in files]:
                warnings.warn(
                    f"{len(lacking)} of {len(members)} cases lack {modality}, such as {lacking[0]}.", stacklevel=2
                )


def _name(source: str, identifier: str) -> str:
    """Prefixed, as datasets reuse each other's numbers, and safe as a file name."""
    return f"{source}_" + re.sub(r"[^\w-]+", "-", identifier)


def _nothing_found(folder: SourceFolder, layout: Layout) -> str:
    parts = {name: {file.part for file in load_layout(name).find(folder.path)} for name in layout_names()}
    fitting = sorted(
        (name for name in parts if parts[name]),
        key=lambda name: (LABELS not in parts[name], load_layout(name).labelled),
    )
    remedy = f"Is it {fitting[0]}?" if fitting else "Check the path."
    return f"{folder.path} holds no files of the layout {folder.layout} ({layout.naming}). {remedy}"

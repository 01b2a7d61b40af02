"""From one entry of a recipe to its files and to what its labels mean."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

from dataset_conversion.layout import LABELS, Found, Labelling, Layout
from dataset_conversion.layouts import layout_names, load_layout
from dataset_conversion.manifest import read_manifest
from dataset_conversion.patterns import by_patterns
from dataset_conversion.recipe import Recipe, SourceRecipe
from nnunet_joint.brain.classes import FREESURFER, MODALITIES
from nnunet_joint.brain.names import task_of
from nnunet_joint.dataset.description import Role, Step, Task
from nnunet_joint.errors import InputError, raise_all
from nnunet_joint.support.names import folded

MAX_LABEL = 2**16


@dataclass(frozen=True)
class Origin:
    """What all cases of a source have in common. `kind` names its layout or recipe in errors."""

    name: str
    kind: str
    naming: str
    role: Role
    labelling: Labelling
    tasks: dict[str, Task]
    healthy: bool
    absent: tuple[str, ...]
    harmonise: tuple[Step, ...]
    labels_on: str | None
    cohort: str | None
    model_labelled: str | None
    paints: bool


def safe(name: str) -> str:
    """As part of a file's name."""
    return re.sub(r"[^\w-]+", "-", name)


def source_name(entry: SourceRecipe) -> str:
    folder = Path(entry.path).resolve().name
    if entry.name or not entry.layout:
        return safe(entry.name or (Path(entry.manifest).stem if entry.manifest else folder))
    return safe(f"{entry.layout}_{folder}") if load_layout(entry.layout).generic else entry.layout


def open_source(entry: SourceRecipe, recipe: Recipe) -> tuple[Origin, list[Found]]:
    """No image is opened."""
    folder, name, layout = Path(entry.path), source_name(entry), _layout(entry, recipe)
    parts = {folded(part): part for part in (*(recipe.channels or MODALITIES), LABELS)}
    for part in filter(None, (*entry.files, entry.labels_on)):
        if folded(part) not in parts:
            raise InputError(
                f"The source {name} names {part}, which is none of {', '.join(parts.values())}. "
                "Correct the name, or list all modalities under the recipe's channels."
            )
    try:
        found = [file for file in layout.find(folder) if not _excluded(file, folder, entry.exclude)]
    except OSError as error:
        raise InputError(
            f"{error.filename} cannot be searched ({error.strerror}). Give the dataset's folder."
        ) from None
    kind = f"the layout {entry.layout}" if entry.layout else f"the source {name}"
    if not found:
        raise InputError(f"{folder} holds no files of {kind} ({layout.naming}). {_other_layout(folder, entry)}")
    found = [replace(file, part=parts.get(folded(file.part), file.part)) for file in found]
    labelling = _labelling(entry, layout, recipe, name)
    if not labelling.classes:
        found = [file for file in found if file.part != LABELS]
    elif len({file.part == LABELS for file in found}) == 1 and not (layout.paints and found[0].part == LABELS):
        lacking = "images" if found[0].part == LABELS else "labels"
        raise InputError(f"{folder} holds no {lacking} of {kind} ({layout.naming}). {_other_layout(folder, entry)}")
    if not found:
        raise InputError(f"{folder} holds only labels, so it cannot be unlabelled. Remove the role.")
    tasks = _tasks(labelling.classes, recipe, name)
    role = entry.role or ("lesion" if "lesion" in tasks.values() else "tissue" if tasks else "unlabelled")
    if role != "unlabelled" and role not in tasks.values():
        raise InputError(f"The source {name} has the role {role}, but annotates no such class. Remove the role.")
    if role == "unlabelled" and (entry.test or entry.hold_out):
        raise InputError(f"{folder} has no labels to test against. Give it with --source, or just predict it.")
    origin = Origin(
        name,
        f"the source {name}" if entry.labels else kind,
        layout.naming,
        role,
        labelling,
        tasks,
        layout.healthy and role != "lesion" if entry.healthy is None else entry.healthy,
        (*layout.absent, *entry.absent),
        entry.harmonise,
        parts[folded(entry.labels_on)] if entry.labels_on else layout.labels_on,
        entry.cohort or layout.cohort,
        entry.model_labelled or layout.model_labelled,
        layout.paints,
    )
    return origin, [replace(file, test=file.test or entry.test or holds_out(entry.hold_out, file)) for file in found]


def holds_out(patterns: Iterable[str], file: Found) -> bool:
    return any(fnmatchcase(folded(file.subject), folded(pattern)) for pattern in patterns)


def _layout(entry: SourceRecipe, recipe: Recipe) -> Layout:
    if entry.layout:
        return load_layout(entry.layout)
    channels = recipe.channels or MODALITIES
    if manifest := entry.manifest:
        return Layout(lambda folder: read_manifest(Path(manifest), folder, channels), f"in {manifest}", Labelling({}))
    naming = ", ".join(patterns[0] for patterns in entry.files.values() if patterns)
    return Layout(by_patterns(entry.files), naming, Labelling({}))


def _labelling(entry: SourceRecipe, layout: Layout, recipe: Recipe, name: str) -> Labelling:
    if entry.role == "unlabelled":
        return Labelling({})
    if entry.labels:
        return _own_labelling(entry, layout, f"The source {name}")
    if not entry.layout:
        raise InputError(
            f"The source {name} does not say what its labels mean. "
            'Add a table such as labels = {infarct = 1}, or role = "unlabelled".'
        )
    known = layout.labelling
    labelling = known if isinstance(known, Labelling) else known(Path(entry.path), recipe.grouping)
    if recipe.grouping == "himmetoglu" != labelling.grouping and set(labelling.classes) & set(FREESURFER):
        raise InputError(
            f"The source {name} cannot be regrouped as {recipe.grouping}, and a dataset has one grouping. "
            "Leave the grouping out, or give this source's labels in a recipe."
        )
    return labelling


def _own_labelling(entry: SourceRecipe, layout: Layout, owner: str) -> Labelling:
    """What a layout knows and the recipe does not name is background."""
    if list(entry.labels.values()) == [("mask",)]:
        return Labelling(dict.fromkeys(entry.labels, (1,)), mask=True)
    values = {name: _values(items, f"{owner}, labels, {name}") for name, items in entry.labels.items()}
    owners: dict[int, str] = {}
    for name, each in values.items():
        for value in each:
            if owners.setdefault(value, name) != name:
                raise InputError(f"{owner} gives the label {value} to both {owners[value]} and {name}. Keep one.")
    background, ignore = set(values.pop("background", ())), set(values.pop("ignore", ()))
    unnamed, painted_as = {0}, dict[str, Collection[int]]()
    if not values:
        raise InputError(f'{owner} names no class under labels. Add one, or give role = "unlabelled".')
    if not layout.generic:
        known = layout.labelling
        known = known if isinstance(known, Labelling) else known(Path(entry.path), "standard")
        unnamed = unnamed.union(known.background, *known.classes.values())
        ignore |= set(known.ignore) - set(owners)
        painted_as |= known.painted_as
    return Labelling(values, background | (unnamed - set(owners)), ignore, painted_as=painted_as)


def _values(items: Iterable[str], where: str) -> tuple[int, ...]:
    values: list[int] = []
    for item in items:
        match = re.fullmatch(r"\s*(\d{1,5})\s*(?:[-\N{EN DASH}]\s*(\d{1,5})\s*)?", item)
        if not match or not int(match[1]) <= int(match[2] or match[1]) < MAX_LABEL:
            raise InputError(f'{where} is {item!r}. Give numbers under {MAX_LABEL:,}, or ranges such as "10-13".')
        values += range(int(match[1]), int(match[2] or match[1]) + 1)
    if not values:
        raise InputError(f"{where} has no value. Give one, or remove the class.")
    return tuple(values)


def _tasks(classes: Iterable[str], recipe: Recipe, source: str) -> dict[str, Task]:

    def task(name: str) -> Task | None:
        return recipe.classes.get(name) or task_of(name)

    tasks = {name: task(name) or next(filter(None, map(task, recipe.regions.get(name, ()))), None) for name in classes}
    raise_all(
        f'The source {source} has the class {name}, which may be tissue or lesion. Add {name} = "tissue" or "lesion" '
        "under [classes] in a recipe."
        for name, task in tasks.items()
        if task is None
    )
    return {name: task for name, task in tasks.items() if task}


def _excluded(file: Found, folder: Path, patterns: Iterable[str]) -> bool:
    """By its subject, or by any run of folders and name in its path."""
    path = folded((file.path.relative_to(folder) if file.path.is_relative_to(folder) else file.path).as_posix())
    return holds_out(patterns, file) or any(fnmatchcase(f"/{path}/", f"*/{folded(each)}/*") for each in patterns)


def _other_layout(folder: Path, entry: SourceRecipe) -> str:
    """The remedy: the layouts that find most files in complete cases."""
    scores = {}
    for name in set(layout_names()) - {entry.layout}:
        try:
            parts = [file.part for file in load_layout(name).find(folder)]
        except (InputError, OSError):
            continue
        if set(parts) - {LABELS} and (LABELS in parts or name == "unlabelled"):
            scores[name] = (LABELS in parts, len(parts))
    best = sorted(name for name, score in scores.items() if score == max(scores.values()))
    return f"Is it {' or '.join(best)}?" if best else "Check the path, or describe the files in a recipe."

"""What the layouts share whose datasets describe themselves."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from dataset_conversion.layout import Labelling
from nnunet_joint.brain.names import class_named
from nnunet_joint.errors import InputError
from nnunet_joint.support.files import read_json
from nnunet_joint.support.folders import visible_files

_BACKGROUND = ("background", "unknown", "csf", "cerebrospinal_fluid", "bone", "soft_tissue", "non_brain")


def read_description(folder: Path) -> tuple[Path, Mapping[str, Any]] | None:
    """The one dataset.json in or below a folder."""
    found = [path for path in visible_files(folder) if path.name.lower() == "dataset.json"]
    if len(found) > 1:
        raise InputError(f"{found[0]} and {found[1]} each describe a dataset. Give the folder of one.")
    content = read_json(found[0]) if found else None
    return (found[0], content) if isinstance(content, Mapping) else None


def names_by_number(content: Mapping[str, Any], key: str, path: Path) -> dict[int, str]:
    table = content.get(key)
    if not isinstance(table, Mapping) or not table or not all(number.isdecimal() for number in table):
        raise InputError(f'{path} has no {key} by number, such as {{"0": ...}}. Correct it, or check the layout.')
    return {int(number): str(name) for number, name in table.items()}


def labelling_by_names(names: Iterable[tuple[int, str]]) -> Labelling:
    """From each value's name. Fluid around the brain and all that is not brain are background."""
    classes: dict[str, tuple[int, ...]] = {}
    for value, given in names:
        name = "background" if value == 0 or class_named(given) in _BACKGROUND else class_named(given)
        classes[name] = (*classes.get(name, ()), value)
    background, ignore = (0, *classes.pop("background", ())), classes.pop("ignore", ())
    return Labelling(classes, background, ignore)

"""A raw dataset of nnU-Net v2. Those of its test cases that have labels stay test cases."""

import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from dataset_conversion.layout import LABELS, Found, Labelling, Layout
from dataset_conversion.layouts._described import by_name, description, numbered
from dataset_conversion.scan_files import image_files
from nnunet_joint.brain.names import modality_named
from nnunet_joint.dataset.description import Grouping
from nnunet_joint.errors import InputError

_FILE = re.compile(
    r"/(?:imagesT(?P<a>[rs])/(?P<case>[^/]+)_(?P<channel>\d{4})|labelsT(?P<b>[rs])/(?P<of>[^/]+))$", re.I
)


def find(folder: Path) -> Iterator[Found]:
    if not (described := description(folder)) or "channel_names" not in described[1]:
        return
    path, content = described
    if "joint" in content:
        raise InputError(f"{path} is a joint dataset already, with sources of its own. Extend its recipe.toml.")
    modalities = {number: modality_named(name) for number, name in numbered(content, "channel_names", path).items()}
    if "dataset" in content:
        yield from _listed(path, content["dataset"], modalities)
        return
    matches = [(file, match) for file, name in image_files(path.parent) if (match := _FILE.search(name))]
    labelled = {match["of"] for _, match in matches}
    for file, match in matches:
        case, test = match["case"] or match["of"], (match["a"] or match["b"]).lower() == "s"
        if match["channel"] and int(match["channel"]) not in modalities:
            raise InputError(f"{file} is a channel that {path} does not name. Add it to channel_names.")
        if not test or case in labelled:
            part = modalities[int(match["channel"])] if match["channel"] else LABELS
            yield Found(case, case, part, file, test=test, may_be_blank=True)


def _listed(path: Path, cases: Mapping[str, Mapping[str, str]], modalities: Mapping[int, str]) -> list[Found]:
    try:
        return [
            Found(case, case, part, path.parent / os.path.expandvars(file), may_be_blank=True)
            for case, files in cases.items()
            for part, file in [*((modalities[i], f) for i, f in enumerate(files["images"])), (LABELS, files["label"])]
        ]
    except (AttributeError, KeyError, TypeError):
        raise InputError(f"{path}, dataset lacks a case's label, or its image for each channel. Correct it.") from None


def labelling(folder: Path, grouping: Grouping) -> Labelling:
    path, content = description(folder) or (folder, {})
    labels = content.get("labels")
    if not isinstance(labels, Mapping) or not all(str(value).isdecimal() for value in labels.values()):
        raise InputError(
            f"{path} does not give each label one value; regions do not name a value's own class. "
            "Give this source's labels in a recipe."
        )
    return by_name((int(value), name) for name, value in labels.items())


LAYOUT = Layout(find, "dataset.json, imagesTr/CASE_0000.nii.gz and labelsTr/CASE.nii.gz", labelling, generic=True)

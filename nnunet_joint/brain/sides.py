"""Classes of the left and the right, which change places in a mirror image."""

import re

from nnunet_joint.dataset.description import JointDataset

_SIDE = re.compile(r"(?<![a-z])(left|right|[lr]h?(?![a-z]))", re.IGNORECASE)
_OTHER_SIDE = {"left": "right", "right": "left", "l": "r", "r": "l", "lh": "rh", "rh": "lh"}


def one_sided_classes(dataset: JointDataset) -> tuple[str, ...]:
    """The classes that a mirror image would mislabel: those that are listed so, or whose name gives a side."""
    return tuple(name for name in dataset.joint.classes if name in dataset.joint.one_sided or _SIDE.search(name))


def mirrored_labels(dataset: JointDataset) -> tuple[int, ...] | None:
    """Each label's value in a mirror image. None if a class of one side has no counterpart, which forbids it."""
    values = {name.casefold(): value for name, value in dataset.labels.items()}
    table = list(range(len(dataset.joint.classes) + 1))
    for name in one_sided_classes(dataset):
        other = values.get(_on_other_side(name))
        if other is None or other == dataset.labels[name]:
            return None
        table[dataset.labels[name]] = other
    return tuple(table)


def paired_classes(dataset: JointDataset) -> dict[str, tuple[str, str]]:
    """The left and the right class, by their name without its side."""
    names = {name.casefold(): name for name in dataset.class_names}
    pairs = {}
    for key, name in names.items():
        other = names.get(_on_other_side(name))
        side = _SIDE.search(key)
        if other and side and side[0].startswith("l"):
            without_side = re.sub(r"[-_ ]{2,}", "_", _SIDE.sub("", name)).strip("-_ ")
            pairs[without_side or name] = (name, other)
    return pairs


def _on_other_side(name: str) -> str:
    """In lower case."""
    return _SIDE.sub(lambda side: _OTHER_SIDE[side[0]], name.casefold())

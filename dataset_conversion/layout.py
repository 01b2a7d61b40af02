"""What a layout is, and the search for files that layouts share."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from nnunet_joint.dataset.description import Role
from nnunet_joint.imaging.nifti import stem

LABELS = "labels"
"""The part of a case that is not a modality."""


@dataclass(frozen=True)
class Found:
    """One file of a case. `part` is a modality or LABELS."""

    case: str
    subject: str
    part: str
    path: Path


@dataclass(frozen=True)
class Layout:
    """One family of datasets.

    Attributes:
        find: Lists the files under a folder.
        naming: How the files are named, for error messages.
        classes: The dataset's label values for each class that it annotates.
        background: Its other valid values.
        healthy: Whether its subjects are known to have no lesion.
    """

    role: Role
    find: Callable[[Path], Iterable[Found]]
    naming: str
    classes: Mapping[str, Iterable[int]]
    background: Iterable[int] = (0,)
    healthy: bool = False

    @property
    def labelled(self) -> bool:
        return self.role != "unlabelled"


def by_suffix(parts: Mapping[str, str]) -> Callable[[Path], Iterator[Found]]:
    """Find files named CASE + suffix, in any letter case and at any depth. Each case is a subject of its own."""

    def find(folder: Path) -> Iterator[Found]:
        for path in visible_files(folder):
            name = stem(path) or ""
            for suffix, part in parts.items():
                if name.lower().endswith(suffix.lower()) and len(name) > len(suffix):
                    case = name[: -len(suffix)]
                    yield Found(case, case, part, path)

    return find


def visible_files(folder: Path, parents: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """All files below a folder, through links too, except hidden ones."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith("."):
            continue
        if path.is_dir():
            yield from visible_files(path, parents | {folder.resolve()})
        else:
            yield path

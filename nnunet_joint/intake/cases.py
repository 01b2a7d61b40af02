"""A case: the scans of one visit, by modality."""

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.folders import visible_files
from nnunet_joint.imaging import dicom
from nnunet_joint.imaging.formats import Volume, read_volume, without_ending

_LONGEST_NAME = 200


@dataclass(frozen=True)
class Input:
    """An image file, or a DICOM series. `path` is then its folder, or its first file if it shares that folder."""

    path: Path
    series: tuple[Path, ...] = ()

    @classmethod
    def at(cls, path: Path) -> "Input":
        """What a user means by a path: an image, a folder with one series, or the series that a file belongs to."""
        if not path.exists():
            raise InputError(f"{path} does not exist. Correct the path.")
        if path.is_file() and without_ending(path.name):
            return cls(path)
        found, damaged = dicom.find_series(visible_files(path) if path.is_dir() else sorted(path.parent.iterdir()))
        if damaged:
            raise damaged_file(damaged[0])
        found = [series for series in found if path.is_dir() or path in series.files]
        if len(found) != 1:
            raise InputError(f"{path} holds {len(found)} DICOM series. Give an image, or one file of the series.")
        return cls(path, tuple(found[0].files))

    @property
    def files(self) -> tuple[Path, ...]:
        return self.series or (self.path,)

    def read(self) -> Volume:
        return dicom.read_series(self.series, self.path) if self.series else read_volume(self.path)


@dataclass(frozen=True)
class Case:
    """`fault` says why it cannot be predicted. `unused` are its scans that show none of the model's modalities."""

    name: str
    inputs: Mapping[str, Input]
    fault: str | None = None
    unused: Sequence[Input] = ()


def damaged_file(path: Path) -> InputError:
    return InputError(f"{path} is damaged or ends early. Export its series again, or move the file out.")


def check_name(name: str, where: str) -> None:
    """A case's name becomes a file's."""
    if not name or name[0] == "." or not name.isprintable() or {*"/\\"} & {*name} or len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"{where}: {name!r:.60} cannot name a file. Choose a short name without slashes or a leading dot."
        )


def digest(files: Iterable[Path]) -> str:
    """SHA-256 of the files' contents, one after the other."""
    total = hashlib.sha256()
    for path in files:
        try:
            with path.open("rb") as file:
                while block := file.read(2**20):
                    total.update(block)
        except OSError as error:
            raise InputError(f"{path} cannot be read ({error.strerror}). Check the path and its permissions.") from None
    return total.hexdigest()

"""Finds a source's files in a table with a row for each case."""

from collections.abc import Collection, Iterator
from pathlib import Path

from dataset_conversion.layout import LABELS, SourceFile
from nnunet_joint.brain.names import modality_named
from nnunet_joint.errors import InputError, raise_all
from nnunet_joint.io.formats import without_ending
from nnunet_joint.support.folders import locate
from nnunet_joint.support.names import as_identifier, folded
from nnunet_joint.support.tables import Row, read_table

_COLUMNS = {
    "subject": ("subject", "subject_id", "patient", "patient_id", "participant_id"),
    "visit": ("visit", "session", "timepoint", "time_point"),
    "split": ("split",),
    LABELS: ("labels", "label", "seg", "segmentation"),
}
_IS_TEST = {"train": False, "training": False, "test": True, "testing": True}


def read_manifest(path: Path, folder: Path, channels: Collection[str]) -> list[SourceFile]:
    """Its paths count from `folder`. Columns that name no image, such as an age, are passed over."""

    def column_named(heading: str) -> str:
        names = _COLUMNS | {channel: (as_identifier(channel),) for channel in channels}
        return next((name for name, each in names.items() if as_identifier(heading) in each), modality_named(heading))

    found: list[SourceFile] = []
    faults = []
    for row in read_table(path, column_named, ["subject"]):
        try:
            found += _files(row, folder, channels)
        except InputError as error:
            faults.append(str(error))
    raise_all(faults)
    return found


def _files(row: Row, folder: Path, channels: Collection[str]) -> Iterator[SourceFile]:
    subject, visit = row.cells.get("subject"), row.cells.get("visit")
    split = row.cells.get("split", "train")
    parts = {name: cell for name, cell in row.cells.items() if name in (*channels, LABELS)}
    for name, cell in row.cells.items():
        if name not in parts and without_ending(cell):
            raise InputError(
                f"{row.where} has an image in the column {name}, which is no modality and not {LABELS}. "
                "Rename or remove the column, or add it to the recipe's channels."
            )
    if subject is None or not parts:
        raise InputError(f"{row.where} names no {'image' if subject else 'subject'}. Fill in or remove the row.")
    if folded(split) not in _IS_TEST:
        raise InputError(f"{row.where} has the split {split!r}. Give train or test.")
    case = f"{subject}_{visit}" if visit else subject
    for part, cell in parts.items():
        yield SourceFile(case, subject, part, locate(folder, cell), test=_IS_TEST[folded(split)])

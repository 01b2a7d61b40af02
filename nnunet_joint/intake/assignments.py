"""A table that says which scan is which, where names and headers do not."""

import os
from collections.abc import Sequence
from pathlib import Path

from nnunet_joint.dataset.names import as_identifier, modality_named
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.folders import folded, locate
from nnunet_joint.imaging.formats import without_ending
from nnunet_joint.intake.cases import Case, Input, check_name
from nnunet_joint.intake.discovery import find_cases
from nnunet_joint.tables import Row, read_table


def cases_in(folder: Path, table: Path | None, channels: Sequence[str]) -> list[Case]:
    cases = find_cases(folder, channels)
    if table is not None:
        cases = _assigned(cases, table, folder, channels)
    if not cases:
        raise InputError(f"{folder} holds no scan. Give a folder with NIfTI files or DICOM series in or below it.")
    return cases


def _assigned(found: Sequence[Case], table: Path, folder: Path, channels: Sequence[str]) -> list[Case]:
    """Each row replaces the case of its name, and any that held one of its scans. A row without scans skips it."""
    by_key = {as_identifier(channel): channel for channel in channels}

    def column(heading: str) -> str:
        key = as_identifier(modality_named(heading))
        return "case" if key in ("case", "subject", "id", "case_id", "name") else by_key.get(key, heading)

    given: dict[str, Case] = {}
    skipped: set[str] = set()
    for row in read_table(table, column, ["case", channels[0]]):
        name = row.cells.get("case", "")
        check_name(name, row.where)
        if folded(name) in given.keys() | skipped:
            raise InputError(f"{row.where} repeats the case {name}. Keep one row for it.")
        # A column of remarks does no harm. One of scans is a misspelt modality.
        for other in sorted(set(row.cells) - {"case", *channels}):
            if without_ending(row.cells[other]) or os.path.exists(folder / row.cells[other]):  # noqa: PTH110
                raise InputError(f"{table} has scans in the column {other!r}. {suggestion(other, channels)}")
        if set(row.cells) & set(channels):
            given[folded(name)] = _case(name, row, folder, table.parent, channels)
        elif any(folded(case.name) == folded(name) for case in found):
            skipped.add(folded(name))
        else:
            raise InputError(f"{row.where} names no scan, and {folder} has no case {name} to skip. Correct the row.")
    claimed = {path.resolve() for case in given.values() for each in case.inputs.values() for path in each.files}
    kept = [
        case
        for case in found
        if folded(case.name) not in given.keys() | skipped
        and claimed.isdisjoint(each.files[0].resolve() for each in (*case.inputs.values(), *case.unused))
    ]
    return sorted([*kept, *given.values()], key=lambda case: folded(case.name))


def _case(name: str, row: Row, folder: Path, beside: Path, channels: Sequence[str]) -> Case:
    if channels[0] not in row.cells:
        return Case(name, {}, f"{row.where} names no {channels[0]}, which every case needs. Add it.")
    inputs = {}
    for modality in (channel for channel in channels if channel in row.cells):
        try:
            paths = [locate(base, row.cells[modality]) for base in (folder, beside, Path())]
            inputs[modality] = Input.at(next(filter(Path.exists, paths), paths[0]))
        except InputError as error:
            return Case(name, {}, f"{row.where}: {error}")
    if len({each.files for each in inputs.values()}) < len(inputs):
        return Case(name, {}, f"{row.where} gives one scan as two modalities. Leave a missing one empty.")
    return Case(name, inputs)

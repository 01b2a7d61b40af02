"""A table that says which scan is which: as we read it where names and headers do not, and as a dry run writes it."""

import os
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from nnunet_joint.brain.names import modality_named
from nnunet_joint.errors import InputError, suggestion
from nnunet_joint.geometry.scan import needs_first
from nnunet_joint.intake.cases import Intake, Visit, VisitIdentity, check_name
from nnunet_joint.intake.discovery import find_cases
from nnunet_joint.intake.identity import with_years_first
from nnunet_joint.io.formats import without_ending
from nnunet_joint.io.inputs import Input
from nnunet_joint.support import archives
from nnunet_joint.support.files import write_text
from nnunet_joint.support.folders import locate
from nnunet_joint.support.names import as_identifier, folded
from nnunet_joint.support.tables import Row, as_csv, read_table

_UNDECIDED = "?"


def take_in(folder: Path, table: Path | None, channels: Sequence[str], *, with_first: bool = False) -> Intake:
    """`with_first` fails the cases that lack the first channel."""
    intake = find_cases(folder, channels)
    if table is not None:
        intake = _assigned(intake, table, channels)
    if not intake.cases:
        passed = [f" {path} is not read: {why}." for path, why in intake.unread.items()][:3]
        raise InputError(
            f"{folder} holds no scan. Give a folder with NIfTI files or DICOM series in or below it.{''.join(passed)}"
        )
    return replace(intake, cases=[requiring(case, channels[0]) for case in intake.cases]) if with_first else intake


def requiring(case: Visit, modality: str) -> Visit:
    if case.fault or modality in case.inputs:
        return case
    path = next(iter(case.inputs.values())).path
    return replace(case, fault=f"{path} has no {modality} beside it, and {needs_first(modality)}")


def write_assignment(path: Path, intake: Intake, channels: Sequence[str]) -> Path | None:
    """Returns where it has moved another table that was at `path`, which a user may have edited."""

    def cell(case: Visit, modality: str) -> str:
        if modality in case.inputs:
            return Path(os.path.relpath(case.inputs[modality].path, intake.folder)).as_posix()
        # A row without scans would skip its case.
        return _UNDECIDED * (modality in case.undecided or (modality == channels[0] and not case.inputs))

    rows = [
        [case.name, *(cell(case, each) for each in channels), case.identity.subject, case.identity.visit, case.fault]
        for case in intake.cases
    ]
    rows += [[name, *[""] * (len(channels) + 2), "Skipped."] for name in intake.skipped]
    text, kept = as_csv(["case", *channels, "subject", "visit", "remarks"], rows), None
    if path.exists() and path.read_bytes() != text.encode(errors="backslashreplace"):
        kept = next(each for n in count(1) if not (each := path.with_suffix(f".{n}.csv")).exists())
        path.rename(kept)
    write_text(path, [text])
    return kept


def _assigned(intake: Intake, table: Path, channels: Sequence[str]) -> Intake:
    """Each row replaces the case of its name, and any that held one of its scans.

    A row without scans skips its case, unless the whole table only says whose visit each case is.
    """
    folder, table_rows = intake.folder, _rows(table, channels)
    visits: dict[str, list[str]] = {}
    for row in table_rows:
        visits.setdefault(row.cells.get("subject", ""), []).append(row.cells.get("visit", ""))
    orders = with_years_first({subject: own for subject, own in visits.items() if subject}, str(table))
    only_visits = any(visits) and not any(set(row.cells) & set(channels) for row in table_rows)
    found = {folded(case.name): case for case in intake.cases}
    known: dict[Path, list[Input]] = {}
    for each in (each for case in intake.cases for each in case.scans):
        known.setdefault(each.path, []).append(each)
    owners: dict[object, VisitIdentity] = {each.identity: case.identity for case in intake.cases for each in case.scans}
    given: dict[str, Visit | None] = {}
    for row in table_rows:
        name = row.cells.get("case", "")
        check_name(name, row.where)
        if folded(name) in given:
            raise InputError(f"{row.where} repeats the case {name}. Keep one row for it.")
        # A column of remarks does no harm. One of scans is a misspelt modality.
        for other in sorted(set(row.cells) - {"case", "subject", "visit", *channels}):
            if without_ending(row.cells[other]) or os.path.exists(folder / row.cells[other]):  # noqa: PTH110
                raise InputError(f"{table} has scans in the column {other!r}. {suggestion(other, channels)}")
        if set(row.cells) & set(channels):
            case = _case(name, row, (folder, table.parent, Path()), known, channels)
            given[folded(name)] = _with_visit(_with_reasons(case, found.get(folded(name))), row, orders, owners)
        elif folded(name) in found:
            given[folded(name)] = _with_visit(found[folded(name)], row, orders, owners) if only_visits else None
        else:
            raise InputError(f"{row.where} names no scan, and {folder} has no case {name}. Correct the row.")
    rows = [case for case in given.values() if case]
    claimed = {each.first_file.resolve() for case in rows for each in case.inputs.values()}
    kept = [
        case
        for name, case in found.items()
        if name not in given and claimed.isdisjoint(each.first_file.resolve() for each in case.scans)
    ]
    cases = sorted([*kept, *rows], key=lambda case: folded(case.name))
    listed = {each.first_file.resolve() for case in cases for each in case.scans}
    unread = {path: why for path, why in intake.unread.items() if path.resolve() not in listed}
    lost = (each.path for case in intake.cases for each in case.scans if each.first_file.resolve() not in listed)
    skipped = [found[name].name for name, case in given.items() if case is None]
    return Intake(folder, cases, unread | dict.fromkeys(lost, "left out by the table of --assign"), skipped)


def _rows(table: Path, channels: Sequence[str]) -> list[Row]:
    """Without a column for the case, the subject names it, with the visit if it has several."""
    by_key = {as_identifier(channel): channel for channel in channels}
    by_key |= dict.fromkeys(("case", "id", "case_id", "name"), "case") | {"visit": "visit", "session": "visit"}

    def read(required: str) -> list[Row]:
        keys = by_key | {"subject": "subject"}
        return read_table(table, lambda heading: keys.get(as_identifier(modality_named(heading)), heading), [required])

    try:
        return read("case")
    except InputError as error:
        try:
            rows = read("subject")
        except InputError:
            raise error from None
    counts, named = Counter(row.cells.get("subject") for row in rows), []
    for row in rows:
        subject, cells = row.cells.get("subject", ""), dict(row.cells)
        visit = row.cells.get("visit", "").replace("/", "-") * (counts[subject] > 1)
        if "visit" not in cells:
            cells.pop("subject", None)
        named.append(Row(row.where, cells | {"case": "_".join(filter(None, (subject, visit))) * bool(subject)}))
    return named


def _with_visit(case: Visit, row: Row, orders: Mapping[str, str], owners: Mapping[object, VisitIdentity]) -> Visit:
    """A visit that the row gives outranks the headers' time, unless a dry run wrote it."""
    subject, visit, whose = row.cells.get("subject"), row.cells.get("visit"), case.identity
    if whose == VisitIdentity() and case.inputs:
        whose = owners.get(next(iter(case.inputs.values())).identity, whose)
    if subject is None or (subject, visit) == (whose.subject, whose.visit):
        return replace(case, identity=whose)
    whose = (
        VisitIdentity(subject, visit, order=orders.get(visit)) if visit else replace(whose, subject=subject, visit=None)
    )
    return replace(case, identity=whose)


def _case(
    name: str, row: Row, bases: Sequence[Path], known: Mapping[Path, Sequence[Input]], channels: Sequence[str]
) -> Visit:
    if undecided := [channel for channel in channels if row.cells.get(channel) == _UNDECIDED]:
        fault = f"{row.where} leaves the {undecided[0]} undecided. Put a scan in place of the {_UNDECIDED}, or nothing."
        return Visit(name, {}, fault, undecided=undecided)
    inputs = {}
    for modality in (channel for channel in channels if channel in row.cells):
        try:
            paths = [locate(base, row.cells[modality]) for base in bases]
            path = next(filter(archives.exists, paths), paths[0])
            # Looking a series up again would read the headers of its whole folder.
            inputs[modality] = known[path][0] if len(known.get(path, ())) == 1 else Input.at(path, modality)
        except InputError as error:
            return Visit(name, {}, f"{row.where}: {error}")
    if len({each.identity for each in inputs.values()}) < len(inputs):
        return Visit(name, {}, f"{row.where} gives one scan as two modalities. Leave a missing one empty.")
    return Visit(name, inputs)


def _with_reasons(case: Visit, found: Visit | None) -> Visit:
    """Where a row agrees with our own choice, the reason and the doubt still hold."""
    if found is None:
        return case
    taken = {each.identity for each in case.inputs.values()}
    same = [
        name
        for name, each in found.inputs.items()
        if name in case.inputs and case.inputs[name].identity == each.identity
    ]
    choices = [
        (each, why if not (modality or found.undecided) else "left out by the user")
        for each, modality, why in found.choices
    ]
    return replace(
        case,
        reasons={name: found.reasons[name] for name in same},
        unused=[(each, why) for each, why in choices if each.identity not in taken],
        doubts=found.doubts if "T1" in same else [],
    )

"""volumes.csv, lesions.csv and changes.csv. They are made of the records alone, which hold nothing from a header."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.domain.findings import Lesion
from nnunet_joint.domain.registry import domain_of
from nnunet_joint.results.records import Record
from nnunet_joint.results.subjects import Change, by_later_case
from nnunet_joint.support.tables import write_table

_Row = Sequence[str | float | None]


@dataclass(frozen=True)
class Followed:
    """A lesion of a case with its change. If it is `absent`, the `lesion` is the earlier visit's."""

    lesion: Lesion
    status: str | None = None
    before_ml: float | None = None
    earlier: tuple[int, ...] = ()
    absent: bool = False


def followed(record: Record, change: Change | None, records: Mapping[str, Record]) -> list[Followed]:
    """A case's lesions, and after them those that are gone, or have shrunk to specks."""
    if change is None:
        return [Followed(lesion) for lesion in record.lesions]
    by_number = {number: each for each in change.lesions for number in each.after}
    old, rows = records[change.earlier].lesions, []
    for lesion in record.lesions:
        each = by_number.get(lesion.number)
        listed = tuple(number for number in each.before if number <= len(old)) if each else ()
        rows.append(Followed(lesion, each.status, each.before_ml, listed) if each else Followed(lesion))
    for each in change.lesions:
        if each.status in ("gone", "shrunk") and all(number > len(record.lesions) for number in each.after):
            lost = (old[number - 1] for number in each.before if number <= len(old))
            rows += [Followed(lesion, "gone", lesion.volume_ml, (lesion.number,), absent=True) for lesion in lost]
    return rows


def write_tables(folder: Path, records: Sequence[Record], changes: Sequence[Change], dataset: JointDataset) -> None:
    by_name = {record.case: record for record in records}
    for name, (header, *rows) in {
        "volumes.csv": _volumes(records, dataset),
        "lesions.csv": _lesions(by_name, changes, dataset),
        "changes.csv": _changes(by_name, changes),
    }.items():
        write_table(folder / name, list(map(str, header)), rows)


def _volumes(records: Sequence[Record], dataset: JointDataset) -> Iterator[_Row]:
    pairs = domain_of(dataset).pairs(dataset)
    yield [
        *("case", *(f"{name}_ml" for name in dataset.measures), "lesion_count", "modalities", "flags", "error"),
        *("edited", "intracranial_ml", "midline_shift_mm", "midline_shift_to"),
        *(f"{name}_percent" for name in dataset.measures),
        *(f"{name}_asymmetry_percent" for name in pairs),
    ]
    for record in records:
        shares = record.shares
        yield [
            *(record.case, *map(record.volumes_ml.get, dataset.measures), record.lesion_count),
            *(" ".join(record.modalities), "; ".join(flag.kind for flag in record.flags), record.error),
            *(_edited(record), record.intracranial_ml, _rounded(record.midline_shift_mm, 1), record.midline_shift_to),
            *(_rounded(shares.get(name), 5, 100) for name in dataset.measures),
            *(_rounded(record.asymmetry.get(name), 2, 100) for name in pairs),
        ]


def _lesions(records: Mapping[str, Record], changes: Sequence[Change], dataset: JointDataset) -> Iterator[_Row]:
    parts = [name for name in dataset.class_names if dataset.joint.classes[name] == "lesion"]
    yield [
        *("case", "lesion", "kind", "volume_ml", "diameter_mm", "side", "structures", "status"),
        *(f"{name}_ml" for name in parts),
        *("earlier_case", "earlier_lesions", "before_ml", "edited"),
    ]
    latest = by_later_case(changes)
    for case, record in records.items():
        for row in followed(record, change := latest.get(case), records):
            lesion, size = row.lesion, 0 if row.absent else 1
            yield [
                *(case, None if row.absent else lesion.number, lesion.kind, size * lesion.volume_ml),
                *(round(size * lesion.diameter_mm, 1), lesion.side, "; ".join(lesion.structures), row.status),
                *(size * lesion.parts_ml.get(name, 0) for name in parts),
                *(change.earlier if change else None, " ".join(map(str, row.earlier)), row.before_ml, _edited(record)),
            ]


def _changes(records: Mapping[str, Record], changes: Sequence[Change]) -> Iterator[_Row]:
    yield [
        *("subject", "from", "to", "class", "before_ml", "after_ml", "change_ml", "change_percent"),
        *("from_case", "to_case", "notes", "error"),
    ]
    for change in changes:
        cases = (change.earlier, change.later)
        start = (change.subject, *(records[case].visit or case for case in cases))
        if change.error:
            yield [*start, *[None] * 5, *cases, None, change.error]
        for name, before in change.before_ml.items():
            after = change.after_ml[name]
            percent = round(100 * (after / before - 1), 2) if before else None
            yield [*start, name, before, after, round(after - before, 7), percent, *cases, " ".join(change.notes), None]


def _edited(record: Record) -> str | None:
    return "yes" if record.edited else None


def _rounded(value: float | None, digits: int, factor: int = 1) -> float | None:
    return None if value is None else round(factor * value, digits)

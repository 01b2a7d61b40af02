"""The DICOM series of a folder, by visit. A visit is named by the first folder that holds no other."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise, takewhile
from pathlib import Path

from nnunet_joint.intake import words
from nnunet_joint.intake.found_scan import FoundScan, Place, place_of
from nnunet_joint.intake.identity import identity_from_header, is_someone
from nnunet_joint.intake.traits import ScanTraits, read_traits
from nnunet_joint.io.dicom.headers import Study, damaged
from nnunet_joint.io.dicom.series import Series, Survey
from nnunet_joint.io.inputs import Input

_LONGEST_PAUSE_MINUTES = 90


def find_dicom_scans(folder: Path, survey: Survey, channels: Sequence[str]) -> Iterator[FoundScan]:
    homes = {series: _common_folder(series.files) for series in survey.series}
    series_below = Counter(parent for home in homes.values() for parent in (home, *home.parents))
    visits = _group_by_visit(survey.series, folder)
    for members in visits:
        place = _place_of_visit(members, folder, series_below, channels, is_only_visit=len(visits) == 1)
        studies = {series.study for series in members}
        note = "; its study joins others of the same patient, day and description" if len(studies) > 1 else ""
        visit = min(f"{study.uid} {study.patient} {study.date}" for study in studies)
        for series in members:
            protocol, study, home = series.protocol, series.study, homes[series]
            patient_id, name, birth_date = study.patient
            scan = FoundScan(
                Input(home if series_below[home] == 1 else series.files[0], series),
                read_traits([protocol.description, home.name], protocol, channels),
                place,
                number=protocol.number,
                clock=protocol.clock,
                echo=0 if math.isnan(protocol.echo) else protocol.echo,
                visit=visit,
                note=note,
                identity=identity_from_header(
                    patient_id, study.date, name=name, birth_date=birth_date, minute=study.minute
                ),
            )
            yield scan.as_unusable("a single image") if len(series.frames) < 2 and not series.damaged else scan
    yield from _damaged_without_series(folder, survey, channels)


def _place_of_visit(
    members: Sequence[Series],
    folder: Path,
    series_below: Mapping[Path, int],
    channels: Sequence[str],
    *,
    is_only_visit: bool,
) -> Place:
    """The first folder that holds no other visit. Where there is none with a name, one is made of the study's UID."""
    parts = _common_folder([path for series in members for path in series.files]).relative_to(folder).parts
    if is_only_visit and not parts:
        return ()
    uid = min(series.study.uid for series in members)
    made_up = "study-" + hashlib.sha256(uid.encode()).hexdigest()[:8]
    for depth in range(1, len(parts) + 1):
        if series_below[folder.joinpath(*parts[:depth])] == len(members):
            place = place_of(parts[:depth], channels)
            return place if place or is_only_visit else (made_up,)
    return (*place_of(parts, channels), made_up)


def _damaged_without_series(folder: Path, survey: Survey, channels: Sequence[str]) -> Iterator[FoundScan]:
    """A failing scan for each folder whose DICOM files are all damaged."""
    with_series = {path.parent for series in survey.series for path in (*series.files, *series.passed_over)}
    for parent, path in survey.damaged_by_folder.items():
        if parent not in with_series:
            place = place_of(parent.relative_to(folder).parts, channels)
            yield FoundScan(Input(path), ScanTraits(None), place).with_fault(damaged(path))


def _common_folder(files: Sequence[Path]) -> Path:
    """The deepest folder that holds them all."""
    levels = zip(*{path.parent.parts for path in files}, strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def _group_by_visit(all_series: Sequence[Series], folder: Path) -> list[list[Series]]:
    """A study is a visit, unless an archive has given each series a study of its own."""
    studies: dict[Study, list[Series]] = {}
    for series in all_series:
        studies.setdefault(series.study, []).append(series)
    days: dict[object, list[list[Series]]] = {}
    for study, members in studies.items():
        is_known = study.date and is_someone(*study.patient[:2])
        folders = "/".join(members[0].files[0].relative_to(folder).parts[:-1])
        marks = [match[0].casefold() for match in words.NAMED_VISIT.finditer(folders)]
        key = (study.patient, study.date, study.description, *marks) if is_known else study
        days.setdefault(key, []).append(members)
    visits = []
    for day in days.values():
        if _were_split(day):
            visits.append([series for members in day for series in members])
        else:
            visits += day
    return visits


def _were_split(studies: Sequence[Sequence[Series]]) -> bool:
    """Of one patient, day and description. Two visits have several series each, repeat one, or lie hours apart."""
    protocols = [{each.uid: each.protocol for each in study} for study in studies]
    single = sum(len(each) == 1 for each in protocols)
    series = [(each.number, each.description) for study in protocols for each in study.values()]
    minutes = sorted(minute for study in studies if (minute := study[0].study.minute) is not None)
    pause = max((later - earlier for earlier, later in pairwise(minutes)), default=0)
    return single >= max(2, len(studies) - 1) and len(set(series)) == len(series) and pause <= _LONGEST_PAUSE_MINUTES

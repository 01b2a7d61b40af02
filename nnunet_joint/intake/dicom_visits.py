"""The DICOM series of a folder, by visit. A visit is named by the first folder that holds no other."""

import hashlib
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile
from pathlib import Path

from nnunet_joint.intake import words
from nnunet_joint.intake.found_scan import FoundScan, place_of
from nnunet_joint.intake.identity import is_someone, stated
from nnunet_joint.intake.traits import Kind, kind_of
from nnunet_joint.io.dicom.headers import Study, damaged
from nnunet_joint.io.dicom.series import Series, Survey
from nnunet_joint.io.inputs import Input

_LONGEST_PAUSE_MINUTES = 90


def find_visits(folder: Path, survey: Survey, channels: Sequence[str]) -> Iterator[FoundScan]:
    homes = {each: _common(each.files) for each in survey.series}
    sharing = Counter(parent for home in homes.values() for parent in (home, *home.parents))
    visits = _visits(survey.series, folder)
    for members in visits:
        parts = _common([homes[each] / "_" for each in members]).relative_to(folder).parts
        depths = (n for n in range(1, len(parts) + 1) if sharing[folder.joinpath(*parts[:n])] == len(members))
        depth = next(depths, None if parts or len(visits) > 1 else 0)
        place = place_of(parts[:depth], channels)
        studies = {each.study for each in members}
        if depth is None or (not place and len(visits) > 1):
            place = (*place, "study-" + hashlib.sha256(min(each.uid for each in studies).encode()).hexdigest()[:8])
        note = "; its study joins others of the same patient, day and description" * (len(studies) > 1)
        visit = min(f"{each.uid} {each.patient} {each.date}" for each in studies)
        for each in members:
            protocol, home = each.protocol, homes[each]
            found = FoundScan(
                Input(home if sharing[home] == 1 else each.files[0], each),
                kind_of([protocol.description, home.name], protocol, channels),
                place,
                number=protocol.number,
                clock=protocol.clock,
                echo=0 if math.isnan(protocol.echo) else protocol.echo,
                visit=visit,
                note=note,
                identity=stated(each.study.patient, each.study.date, each.study.minute),
            )
            yield found.unusable("a single image") if len(each.frames) < 2 and not each.damaged else found
    with_series = {path.parent for each in survey.series for path in (*each.files, *each.passed_over)}
    for parent, path in survey.damaged_by_folder.items():
        if parent not in with_series:
            place = place_of(parent.relative_to(folder).parts, channels)
            yield FoundScan(Input(path), Kind(None), place).failing(damaged(path))


def _common(files: Sequence[Path]) -> Path:
    """The deepest folder that holds them all."""
    levels = zip(*{path.parent.parts for path in files}, strict=False)
    return Path(*(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels)))


def _visits(series: Sequence[Series], folder: Path) -> list[list[Series]]:
    """A study is a visit, unless an archive has given each series a study of its own."""
    studies: dict[Study, list[Series]] = {}
    for each in series:
        studies.setdefault(each.study, []).append(each)
    days: dict[object, list[Study]] = {}
    for study, members in studies.items():
        is_known = study.date and is_someone(*study.patient[:2])
        inside = "/".join(members[0].files[0].relative_to(folder).parts[:-1])
        marks = [match[0].casefold() for match in words.NAMED_VISIT.finditer(inside)]
        days.setdefault((study.patient, study.date, study.description, *marks) if is_known else study, []).append(study)
    visits = []
    for day in days.values():
        parts = [studies[study] for study in day]
        visits += [[each for part in parts for each in part]] if _were_split(parts) else parts
    return visits


def _were_split(studies: Sequence[Sequence[Series]]) -> bool:
    """Of one patient, day and description. Two visits have several series each, repeat one, or lie hours apart."""
    protocols = [{each.uid: each.protocol for each in study} for study in studies]
    single = sum(len(each) == 1 for each in protocols)
    series = [(each.number, each.description) for study in protocols for each in study.values()]
    minutes = sorted(minute for study in studies if (minute := study[0].study.minute) is not None)
    pause = max((later - earlier for earlier, later in pairwise(minutes)), default=0)
    return single >= max(2, len(studies) - 1) and len(set(series)) == len(series) and pause <= _LONGEST_PAUSE_MINUTES

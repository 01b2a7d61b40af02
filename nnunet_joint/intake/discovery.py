"""Sorts the files of a folder into cases, whichever way they are laid out."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.intake import words
from nnunet_joint.intake.cases import OVERRIDE, RUN_FILE, Intake, Visit, VisitIdentity, check_name
from nnunet_joint.intake.choosing import choose
from nnunet_joint.intake.dicom_visits import find_visits
from nnunet_joint.intake.found_scan import FoundScan, Place, place_of
from nnunet_joint.intake.identity import named as subject_and_visit
from nnunet_joint.intake.images import ImageFinder
from nnunet_joint.intake.sidecars import Sidecars
from nnunet_joint.intake.traits import Kind
from nnunet_joint.io.dicom.series import find_series
from nnunet_joint.io.formats import not_read, without_ending
from nnunet_joint.io.inputs import Input
from nnunet_joint.support import archives
from nnunet_joint.support.folders import Listing, list_files
from nnunet_joint.support.names import folded

_Groups = dict[tuple[Place, str], list[FoundScan]]


def find_cases(folder: Path, channels: Sequence[str]) -> Intake:
    """Every case in and below a folder, sorted by name. A case that cannot be predicted has a `fault`."""
    listing = _listing(folder)
    files, unread = listing.files, dict.fromkeys(listing.unpacked, "its files lie unpacked in the folder")
    survey = find_series(path for path in files if not without_ending(path.name))
    unread |= not_read(files) | dict.fromkeys(survey.without_pixels, "a DICOM object without pixels")
    for series in survey.series:
        unread |= dict.fromkeys(series.passed_over, "a phase image, reference image or copy inside a series")
    finder = ImageFinder(folder, channels, Sidecars(files), unread)
    scans = [
        *finder.find([path for path in files if without_ending(path.name)]),
        *find_visits(folder, survey, channels),
    ]
    for path, error in listing.refused.items():
        scans.append(
            FoundScan(Input(path), Kind(None), place_of(path.relative_to(folder).parts, channels)).failing(error)
        )
    groups = _by_visit(_by_label(_with_owners(scans)))
    labels = Counter(label for _, label in groups)
    named: dict[str, list[tuple[str, list[FoundScan]]]] = {}
    for (place, label), group in groups.items():
        own = min((found.label for found in group if folded(found.label) == label), default="")
        parts = (
            [own] if label and labels[label] == 1 else [*place, *([] if label in folded("_".join(place)) else [own])]
        )
        name = "_".join(parts) or re.sub(r"\.zip$", "", folder.resolve().name, flags=re.IGNORECASE)
        named.setdefault(folded(name), []).append((unicodedata.normalize("NFC", name), group))
    return Intake(folder, [_case(each, channels) for _, each in sorted(named.items())], unread)


def _listing(folder: Path) -> Listing:
    if not (folder.is_dir() or archives.is_archive(folder) or (archives.is_packed(folder) and archives.exists(folder))):
        raise InputError(f"{folder} is not a folder. Give the folder or the zip archive that holds the scans.")
    try:
        listing = list_files(folder)
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read ({error.strerror}). Check its permissions.") from None
    results = {
        path.parent for path in listing.files if path.name == RUN_FILE and archives.exists(path.with_name("cases"))
    }
    if not results:
        return listing
    return replace(listing, files=[path for path in listing.files if results.isdisjoint(path.parents)])


def _with_owners(scans: Sequence[FoundScan]) -> Iterator[FoundScan]:
    """Give each scan that we cannot use to the case that it lies with. If there is none, it is a case with no T1."""
    labels: dict[Place, dict[str, str]] = {}
    for found in scans:
        if found.kind.weighting or found.fault:
            labels.setdefault(found.place, {})[folded(found.label)] = found.label
    for found in scans:
        known, label = labels.get(found.place, {}), folded(found.label)
        if label not in known:
            starts = (label[: gap.start()] for gap in reversed([*re.finditer(r"^|[-_ .]", label)]))
            owner = next((start for start in starts if start in known), None)
            if owner is not None or (found.place and len(known) < 2):
                found = replace(found, label=known[owner] if owner is not None else next(iter(known.values()), ""))
        yield found


def _by_label(scans: Iterable[FoundScan]) -> _Groups:
    groups: _Groups = {}
    for found in scans:
        groups.setdefault((found.place, folded(found.label)), []).append(found)
    for place, _ in [key for key in groups if key[0] and not key[1]]:
        if (place, folded(place[-1])) in groups:  # p07/flair.nii belongs with p07/p07_t1.nii.
            groups[place, folded(place[-1])] += groups.pop((place, ""))
    return groups


def _by_visit(groups: _Groups) -> _Groups:
    """Scans that are marked as of several visits or people become several cases, each with its mark in its label."""
    result: _Groups = {}
    for (place, label), group in groups.items():
        marks = sorted({folded(found.mark) for found in group if found.kind.weighting or found.fault})
        spelt = {folded(found.mark): found.mark for found in group}
        # One mark is no part of the name, unless nothing else names the case and it is more than dcm2niix's date.
        if len(marks) < 2 and (place or label or not marks or re.fullmatch(r"\d{14}", marks[0])):
            result.setdefault((place, label), []).extend(group)
            continue
        for found in group:
            mark = spelt[folded(found.mark) if folded(found.mark) in spelt.keys() & marks else marks[0]]
            names_visit = not label and place and words.VISIT.fullmatch(mark)
            own = "_".join(filter(None, (place[-1] if names_visit else found.label or label, mark)))
            result.setdefault((place, folded(own)), []).append(replace(found, label=own))
    return result


def _case(namesakes: Sequence[tuple[str, Sequence[FoundScan]]], channels: Sequence[str]) -> Visit:
    (name, group), *others = namesakes
    case, first = choose(name, [found for _, each in namesakes for found in each], channels), group[0].input.path
    fault = _strangers(group)
    if others:
        fault = f"{first} and {others[0][1][0].input.path} give two cases the same name. Rename one, {OVERRIDE}."
    if fault:
        unused = [(each, "may belong to another case") for each in case.scans]
        case = Visit(name, {}, fault, unused=unused, undecided=list(case.inputs))
    case = replace(case, identity=_whose(name, group))
    try:
        check_name(name, str(first))
    except InputError as error:
        safe = "case-" + hashlib.sha256(name.encode(errors="surrogateescape")).hexdigest()[:8]
        return replace(case, name=safe, fault=str(error))
    return case


def _whose(name: str, group: Sequence[FoundScan]) -> VisitIdentity:
    """A case's name leaves its folders out where it is unique without them, and they may name the subject."""
    stated = next((found.identity for found in group if found.identity.person), VisitIdentity())
    subject, visit = subject_and_visit(name)
    if subject is None:
        subject, visit = subject_and_visit("_".join(dict.fromkeys(filter(None, (*group[0].place, group[0].label)))))
    return replace(stated, subject=subject, visit=visit)


def _strangers(group: Sequence[FoundScan]) -> str | None:
    """A fault if headers show that the scans of one name are of two people or visits."""
    usable = [found for found in group if found.kind.weighting]
    for stated in zip(*((*found.patient_and_day, found.visit) for found in usable), strict=True):
        paths = [*{value: found.input.path for value, found in zip(stated, usable, strict=True) if value}.values()]
        if len(paths) > 1:
            return (
                f"{paths[0]} and {paths[1]} are of two visits or two people by their headers. "
                f"Give each a folder of its own, {OVERRIDE}."
            )
    return None

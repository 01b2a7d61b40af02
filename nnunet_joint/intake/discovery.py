"""Sorts the files of a folder into cases, whichever way they are laid out."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from os.path import commonpath
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.files import read_json
from nnunet_joint.folders import folded, visible_files
from nnunet_joint.imaging import dicom
from nnunet_joint.imaging.bids import BidsName
from nnunet_joint.imaging.formats import without_ending
from nnunet_joint.intake import contrasts
from nnunet_joint.intake.cases import Case, Input, check_name, damaged_file

RUN_FILE = "run.json"
"""With a folder `cases` beside it, it marks a folder of our results, which holds no input."""

_CHANNEL = re.compile(r"(.+)_(0\d{3})")
_NO_CASE = {"anat", "nifti", "nii", "dicom", "dcm", "scans", "images", "mri"}
_OVERRIDE = "or name the scans with --assign FILE.csv"


@dataclass(frozen=True)
class _Found:
    """A scan belongs to the case of its `place`, a path inside the folder, and of the `label` in its own name."""

    place: tuple[str, ...]
    label: str
    input: Input
    modality: str | None = None
    fault: str | None = None


def find_cases(folder: Path, channels: Sequence[str]) -> list[Case]:
    """Every case in and below a folder, sorted by name. A case that cannot be predicted has a `fault`."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the folder that holds the scans.")
    try:
        files = list(visible_files(folder))
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read ({error.strerror}). Check its permissions.") from None
    results = {path.parent for path in files if path.name == RUN_FILE and path.with_name("cases").is_dir()}
    files = [path for path in files if results.isdisjoint(path.parents)]
    images = [path for path in files if without_ending(path.name)]
    others = [path for path in files if not without_ending(path.name)]
    groups: dict[tuple[tuple[str, ...], str], list[_Found]] = {}
    for found in (*_with_owners(list(_images(folder, images, channels))), *_series(folder, others, channels)):
        groups.setdefault((found.place, folded(found.label)), []).append(found)
    for place, _ in [key for key in groups if key[0] and not key[1]]:
        if (place, folded(place[-1])) in groups:  # p07/flair.nii belongs with p07/p07_t1.nii.
            groups[place, folded(place[-1])] += groups.pop((place, ""))
    labels = Counter(label for _, label in groups)
    named: dict[str, list[tuple[str, list[_Found]]]] = {}
    for (place, label), group in groups.items():
        own = group[0].label
        parts = (
            [own] if label and labels[label] == 1 else [*place, *([] if label in folded("_".join(place)) else [own])]
        )
        name = unicodedata.normalize("NFC", "_".join(parts) or folder.resolve().name)
        named.setdefault(folded(name), []).append((name, group))
    return [_case(each, channels) for _, each in sorted(named.items())]


def _case(namesakes: Sequence[tuple[str, Sequence[_Found]]], channels: Sequence[str]) -> Case:
    (name, group), *others = namesakes
    candidates = {each: [found.input for found in group if found.modality == each] for each in channels}
    faults = [found.fault for found in group if found.fault]
    if others:
        paths = f"{group[0].input.path} and {others[0][1][0].input.path}"
        faults.append(f"{paths} give two cases the same name. Rename one, {_OVERRIDE}.")
    faults += [
        f"{found.input.path} may be a T1 with or without contrast agent. Rename it, {_OVERRIDE}."
        for found in group
        if found.modality == contrasts.T1_OR_T1C and {"T1", "T1c"} & set(channels)
    ]
    faults += [
        f"{' and '.join(str(each.path) for each in inputs)} could each be the {modality}. Keep one, {_OVERRIDE}."
        for modality, inputs in candidates.items()
        if len(inputs) > 1
    ]
    if not candidates[channels[0]]:
        faults.append(
            f"{group[0].input.path} has no {channels[0]} beside it that its name or header shows as one. "
            f"Add CASE_{channels[0]}.nii.gz, {_OVERRIDE}."
        )
    try:
        check_name(name, str(group[0].input.path))
    except InputError as error:
        name = "case-" + hashlib.sha256(name.encode(errors="surrogateescape")).hexdigest()[:8]
        faults.insert(0, str(error))
    inputs = {modality: found[0] for modality, found in candidates.items() if len(found) == 1}
    unused = [found.input for found in group if found.input not in inputs.values()]
    return Case(name, inputs, faults[0] if faults else None, unused)


def _images(folder: Path, images: Sequence[Path], channels: Sequence[str]) -> Iterator[_Found]:
    stems = {path: unicodedata.normalize("NFC", without_ending(path.name) or "") for path in images}
    numbered = Counter((path.parent, match[1]) for path, stem in stems.items() if (match := _CHANNEL.fullmatch(stem)))
    below = {path: {part.lower() for part in path.relative_to(folder).parts[:-1]} for path in images}
    has_raw_bids = any(BidsName.of(stem) and "derivatives" not in below[path] for path, stem in stems.items())
    for path, stem in stems.items():
        if contrasts.is_labels(stem) or (has_raw_bids and below[path] & {"derivatives", "sourcedata"}):
            continue
        place = _place(path.parent.relative_to(folder).parts, channels)
        bids = BidsName.of(stem)
        if match := _CHANNEL.fullmatch(stem):
            yield _numbered(path, place, match[1], int(match[2]), numbered[path.parent, match[1]] == 1, channels)
        elif bids and (bids.modality or below[path] & {"anat", "func", "dwi", "fmap", "perf", "pet"}):
            if not below[path] & {"func", "fmap", "perf", "pet"}:
                root = place[: place.index(bids.subject)] if bids.subject in place else place
                yield _Found(root, bids.case, Input(path), _bids_modality(path, stem, bids, channels))
        else:
            # A subject's own name, such as T2_study_07, says nothing of the contrast.
            owner = next((part for part in place[::-1] if re.match(rf"{re.escape(part)}[-_ .]", stem, re.I)), "")
            reading = contrasts.read_name(stem[len(owner) :].lstrip("-_ ."), channels)
            if reading == contrasts.Reading(None) and _is_contrast(path.parent.name, channels):
                reading = contrasts.read_name(path.parent.name, channels)
            label = "_".join(filter(None, (owner, reading.before or ("" if place else reading.after))))
            modality = _with_sidecar(path, stem, reading.modality)
            yield _Found(place, label if modality else stem, Input(path), modality)


def _numbered(
    path: Path, place: tuple[str, ...], case: str, index: int, alone: bool, channels: Sequence[str]
) -> _Found:
    """nnU-Net's naming."""
    if index >= len(channels):
        listed = ", ".join(f"_{number:04d} for {name}" for number, name in enumerate(channels))
        return _Found(place, case, Input(path), fault=f"{path} names a channel that the model lacks. Use {listed}.")
    reading = contrasts.read_name(case, channels)
    if alone and not reading.after and reading.modality not in (None, channels[index]):
        fault = f"{path} is a {reading.modality} by its name, and a {channels[index]} by its number. Rename it."
        return _Found(place, case, Input(path), fault=fault)
    return _Found(place, case, Input(path), channels[index])


def _bids_modality(path: Path, stem: str, name: BidsName, channels: Sequence[str]) -> str | None:
    modality = name.modality
    if modality is None and "part" not in name.entities:
        modality = contrasts.read_name(name.suffix, channels).modality
    described = " ".join(name.entities.get(key, "") for key in ("acq", "rec", "desc", "ce"))
    if modality in ("T1", "T1c") and (modality == "T1c" or contrasts.names_agent(described)):
        return contrasts.with_agent("T1", described)
    return _with_sidecar(path, stem, modality)


def _with_sidecar(path: Path, stem: str, modality: str | None) -> str | None:
    """dcm2niix and BIDS keep the header's contrast agent in a JSON file beside the image."""
    sidecar = path.with_name(f"{stem}.json")
    if modality != "T1" or not sidecar.is_file():
        return modality
    try:
        content = dict(read_json(sidecar))
    except (TypeError, ValueError):
        return contrasts.T1_OR_T1C
    agents = (str(content.get(key) or "") for key in ("ContrastBolusAgent", "ContrastBolusIngredient"))
    stated = any(map(dicom.is_agent, agents)) or contrasts.names_agent(str(content.get("SeriesDescription") or ""))
    return contrasts.with_agent(modality, stem) if stated else modality


def _is_contrast(name: str, channels: Sequence[str]) -> bool:
    reading = contrasts.read_name(name, channels)
    return bool(reading.modality and not reading.before and not reading.after)


def _place(parts: Sequence[str], channels: Sequence[str]) -> tuple[str, ...]:
    """Without folders such as anat and T1, which do not tell cases apart."""
    return tuple(part for part in parts if part.lower() not in _NO_CASE and not _is_contrast(part, channels))


def _with_owners(scans: Sequence[_Found]) -> Iterator[_Found]:
    """Give each scan of unknown contrast to the case that it lies with. If there is none, it is a case with no T1."""
    labels: dict[tuple[str, ...], set[str]] = {}
    for found in scans:
        if found.modality or found.fault:
            labels.setdefault(found.place, set()).add(found.label)
    for found in scans:
        known = labels.get(found.place, set())
        if found.label not in known:
            owners = [each for each in known if not each or re.match(rf"{re.escape(each)}[-_ .]", found.label)]
            if owners or (found.place and len(known) < 2):
                found = replace(found, label=max(owners or known, key=len, default=""))
        yield found


def _series(folder: Path, files: Sequence[Path], channels: Sequence[str]) -> Iterator[_Found]:
    """A study is a case. It is named by the first folder that holds no other, and never by its header."""
    series, damaged = dicom.find_series(files)
    homes = {each: Path(commonpath([path.parent for path in each.files])) for each in series}
    sharing = Counter(parent for each in series for parent in {homes[each], *homes[each].parents})
    studies: dict[str, list[dicom.Series]] = {}
    for each in series:
        studies.setdefault(each.study, []).append(each)
    for study, members in studies.items():
        home = Path(commonpath([homes[each] for each in members]))
        parts = home.relative_to(folder).parts
        depths = (n for n in range(1, len(parts) + 1) if sharing[folder.joinpath(*parts[:n])] == len(members))
        depth = next(depths, None if parts or len(studies) > 1 else 0)
        place = _place(parts[:depth], channels)
        if depth is None or (not place and len(studies) > 1):
            place = (*place, "study-" + hashlib.sha256(study.encode()).hexdigest()[:8])
        for each in members:
            modality = contrasts.of_series(each.protocol, homes[each].name, channels)
            folders = {path.parent for path in each.files}
            # A file without a readable header may be the series' first or last slice, which would leave no gap.
            lost = [path for path in damaged if path.parent in folders and modality in channels]
            given = Input(homes[each] if sharing[homes[each]] == 1 else each.files[0], tuple(each.files))
            yield _Found(place, "", given, modality, str(damaged_file(lost[0])) if lost else None)
    with_series = {path.parent for each in series for path in each.files}
    for parent, path in {path.parent: path for path in damaged if path.parent not in with_series}.items():
        yield _Found(_place(parent.relative_to(folder).parts, channels), "", Input(path), fault=str(damaged_file(path)))

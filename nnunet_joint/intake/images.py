"""The image files of a folder, whichever way they are named: as nnU-Net, BIDS, dcm2niix or people do."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.intake import words
from nnunet_joint.intake.bids import BidsName
from nnunet_joint.intake.cases import OVERRIDE
from nnunet_joint.intake.file_names import Name, NameReader
from nnunet_joint.intake.found_scan import FoundScan, Place, place_of
from nnunet_joint.intake.identity import stated
from nnunet_joint.intake.sidecars import Sidecar, Sidecars
from nnunet_joint.intake.traits import Kind, kind_of
from nnunet_joint.io.formats import without_ending
from nnunet_joint.io.inputs import Input

_CHANNEL = re.compile(r"(.+)_(0\d{3})")
# BIDS' data types other than anat.
_OTHER_DATA = {"func", "dwi", "fmap", "perf", "pet", "mrs", "meg", "eeg", "ieeg", "nirs", "micr", "motion", "beh"}


@dataclass(frozen=True)
class ImageFinder:
    """It adds the images that belong to no case to `unread`, each with the reason."""

    folder: Path
    channels: Sequence[str]
    sidecars: Sidecars
    unread: dict[Path, str]

    def find(self, images: Sequence[Path]) -> Iterator[FoundScan]:
        by_folder: dict[Path, dict[Path, str]] = {}
        for path in images:
            stem = unicodedata.normalize("NFC", without_ending(path.name) or "")
            by_folder.setdefault(path.parent, {})[path] = stem
        below = {parent: parent.relative_to(self.folder).parts for parent in by_folder}
        lower = {parent: {part.lower() for part in parts} for parent, parts in below.items()}
        raw = (stems.values() for parent, stems in by_folder.items() if "derivatives" not in lower[parent])
        has_raw_bids = any(BidsName.of(stem) for stems in raw for stem in stems)
        for parent, stems in by_folder.items():
            for path, stem in stems.items():
                if words.is_labels(stem):
                    self.unread[path] = "a label map"
                elif has_raw_bids and lower[parent] & {"derivatives", "sourcedata"}:
                    self.unread[path] = "among the derivatives or source data of a BIDS dataset"
            scans = {path: stem for path, stem in stems.items() if path not in self.unread}
            yield from self._in_folder(parent.name, place_of(below[parent], self.channels), scans)

    def _in_folder(self, name: str, place: Place, stems: Mapping[Path, str]) -> Iterator[FoundScan]:
        numbered = Counter(match[1] for stem in stems.values() if (match := _CHANNEL.fullmatch(stem)))
        sidecars: dict[Path, Sidecar] = {}
        faults: dict[Path, InputError] = {}
        for path, stem in stems.items():
            bids = BidsName.of(stem)
            if match := _CHANNEL.fullmatch(stem):
                yield self._numbered(
                    FoundScan(Input(path), Kind(None), place, match[1]), int(match[2]), numbered[match[1]]
                )
            elif bids and name.lower() in _OTHER_DATA and not self._own_channel(bids):
                self.unread[path] = "of another BIDS data type than anat"
            else:
                bids = bids if bids and (bids.modality or name.lower() in ("anat", *_OTHER_DATA)) else None
                try:
                    sidecar = self.sidecars.of(path, without_ending(path.name) or "", bids)
                except InputError as error:
                    sidecar, faults[path] = Sidecar.empty(), error
                if bids:
                    yield _with_fault(self._bids(path, place, bids, sidecar), faults.get(path))
                else:
                    sidecars[path] = sidecar
        names = NameReader(name, place, self.channels).read({path: stems[path] for path in sidecars}, sidecars)
        for path, each in names.items():
            yield _with_fault(self._named(path, place, each, sidecars[path]), faults.get(path))

    def _own_channel(self, name: BidsName) -> bool:
        return any(pattern.search(name.suffix) for pattern in words.own_channels(tuple(self.channels)).values())

    def _numbered(self, found: FoundScan, index: int, siblings: int) -> FoundScan:
        """nnU-Net's naming."""
        path, channels = found.input.path, self.channels
        if index >= len(channels):
            listed = ", ".join(f"_{number:04d} for {name}" for number, name in enumerate(channels))
            return found.failing(f"{path} names a channel that the model lacks. Use {listed}.")
        cut = words.cut(found.label, channels)
        if siblings == 1 and cut and not words.unexplained(cut.description, channels):
            kind = kind_of([cut.description], Sidecar.empty().protocol, channels)
            named = "T1c" if (kind.weighting, kind.agent) == ("T1", "named") else kind.weighting
            if named not in (None, channels[index]):
                return found.failing(
                    f"{path} is a {named} by its name, and a {channels[index]} by its number. Rename it."
                )
        kind = Kind("T1", agent="named") if channels[index] == "T1c" else Kind(channels[index], agent="denied")
        return replace(found, kind=kind)

    def _bids(self, path: Path, place: Place, name: BidsName, sidecar: Sidecar) -> FoundScan:
        entities, protocol = name.entities, sidecar.protocol
        described = " ".join(entities.get(key, "") for key in ("acq", "rec", "desc"))
        kind = kind_of([f"{name.modality or name.suffix} {described}"], protocol, self.channels)
        if name.modality and kind.weighting is None and not any(p.search(described) for p in words.NEVER.values()):
            kind = replace(kind, weighting=name.modality.replace("T1c", "T1"))  # The suffix outranks the header.
        if "ce" in entities and not name.has_agent:
            kind = replace(kind, agent="denied", proves_agent=False)
        elif name.has_agent or (kind.agent in ("unmarked", "stated") and words.names_agent(protocol.description)):
            kind = replace(kind, agent="named", proves_agent=True)
        order = {key: int(entities[key]) for key in ("run", "echo") if entities.get(key, "").isdecimal()}
        found = FoundScan(
            Input(path),
            kind,
            place[: place.index(name.subject)] if name.subject in place else place,
            name.case,
            number=protocol.number,
            run=order.get("run"),
            clock=protocol.clock,
            echo=order.get("echo", 0),
            identity=stated([sidecar.patient_and_day[0] or name.subject], sidecar.patient_and_day[1]),
        )
        if entities.get("part", "mag").lower() != "mag":
            return found.unusable("a phase image")
        if name.suffix == "mp2rage" or "inv" in entities:
            return found.unusable("an inversion of an MP2RAGE")
        # A copy in a template's space may be warped.
        return found if "space" not in entities else replace(found, rest=entities["space"])

    def _named(self, path: Path, place: Place, name: Name, sidecar: Sidecar) -> FoundScan:
        protocol, folder = sidecar.protocol, path.parent.name
        texts = [name.description, protocol.description, *[folder] * words.is_contrast(folder, self.channels)]
        kind = kind_of(texts, protocol, self.channels)
        if kind.weighting == "T1" and words.may_end_in_agent(name.label) and kind.agent != "named":
            kind = replace(kind, agent="doubtful")
        echo = re.search(r"_e(\d+)(?![^\W_])", name.description, re.IGNORECASE)
        found = FoundScan(
            Input(path),
            kind,
            place,
            name.label,
            name.mark,
            name.rest,
            protocol.number if name.number is None else name.number,
            clock=protocol.clock,
            echo=int(echo[1]) if echo else 0 if math.isnan(protocol.echo) else protocol.echo,
            patient_and_day=sidecar.patient_and_day,
            identity=stated(sidecar.patient_and_day[:1], sidecar.patient_and_day[1]),
        )
        # Only its JSON file gives the contrast, so its name is no more than a person's or a protocol's.
        if kind.weighting and place and name.label == name.description and not words.SUBJECT.search(name.label):
            return replace(found, label="", rest=name.label)
        return found


def _with_fault(found: FoundScan, error: InputError | None) -> FoundScan:
    """A T1's JSON file may be all that tells of a contrast agent. Other scans do without theirs."""
    if error and found.kind.weighting == "T1" and found.kind.agent != "named":
        return found.failing(f"{error} It may show the T1 beside it to have contrast agent: mend it, {OVERRIDE}.")
    return found

"""The JSON files in which dcm2niix and BIDS keep what an image's header said."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nnunet_joint.errors import InputError
from nnunet_joint.intake.bids import BidsName
from nnunet_joint.io.dicom.headers import Protocol, is_agent
from nnunet_joint.support.files import read_json

MAX_BYTES = 2**24
"""dcm2niix writes a few kB, and dcmstack a few MB."""


@dataclass(frozen=True)
class Sidecar:
    """`names` are the texts that dcm2niix may have put in the image's name."""

    protocol: Protocol
    names: tuple[str, ...]
    patient_and_day: tuple[str, str]

    @classmethod
    def empty(cls) -> "Sidecar":
        return cls(Protocol(), (), ("", ""))


class Sidecars:
    def __init__(self, files: Iterable[Path]) -> None:
        self._own: dict[tuple[Path, str], Path] = {}
        self._shared: dict[tuple[Path, str, str], list[tuple[dict[str, str], Path]]] = {}
        for path in (path for path in files if path.suffix.lower() == ".json"):
            self._own[path.parent, path.stem.casefold()] = path
            *pairs, suffix = path.stem.lower().split("_")
            if all(pair.count("-") == 1 for pair in pairs):
                entities = dict(pair.split("-") for pair in pairs)
                self._shared.setdefault((path.parent, suffix, entities.get("sub", "")), []).append((entities, path))

    def of(self, image: Path, stem: str, bids: BidsName | None) -> Sidecar:
        """In BIDS, a file also counts for all images below it that have its entities, and the nearest one last.

        Raises:
            InputError: A JSON file is damaged or too large.
        """
        files = [path] if (path := self._own.get((image.parent, stem.casefold()))) else []
        if bids:
            own = {key: value.lower() for key, value in bids.entities.items()}
            keys = [(folder, bids.suffix, whose) for folder in reversed(image.parents) for whose in ("", own["sub"])]
            levels = (sorted(self._shared.get(key, ()), key=lambda pair: len(pair[0])) for key in keys)
            files = [path for level in levels for entities, path in level if entities.items() <= own.items()]
        content: dict[str, Any] = {}
        for path in files:
            if not isinstance(block := read_json(path, MAX_BYTES), Mapping):
                raise InputError(f"{path} holds no JSON object. Correct it, or move it out.")
            content |= block
        return _parsed(content)


def _parsed(content: Mapping[str, Any]) -> Sidecar:
    def text(key: str) -> str:
        value = content.get(key)
        return " ".join(map(str, value)) if isinstance(value, list) else "" if value is None else str(value)[:200]

    def milliseconds(key: str) -> float:
        value = content.get(key)
        return 1000 * value if isinstance(value, int | float) and 0 < value < 100 else math.nan

    types = (content.get(key) for key in ("ImageType", "ImageTypeText"))
    stated = {str(word).upper() for each in types if isinstance(each, list) for word in each}
    day = re.match(r"\d{4}-\d\d-\d\d", text("AcquisitionDateTime"))
    time = re.search(r"(\d\d?):(\d\d?):(\d\d?)", text("AcquisitionDateTime") or text("AcquisitionTime"))
    protocol = Protocol(
        description=text("SeriesDescription") or text("ProtocolName"),
        is_mr=text("Modality") in ("", "MR"),
        types=frozenset(stated | ({"PHASE"} if stated & {"P", "IMAGINARY"} else set())),
        has_agent=any(is_agent(text(key)) for key in ("ContrastBolusAgent", "ContrastBolusIngredient")),
        sequence=re.sub(r"[\\_]", " ", text("ScanningSequence")),
        echo=milliseconds("EchoTime"),
        repetition=milliseconds("RepetitionTime"),
        inversion=milliseconds("InversionTime"),
        number=int(number) if (number := text("SeriesNumber")).isdecimal() else None,
        clock=(day[0].replace("-", "") if day else "") + "".join(each.zfill(2) for each in time.groups())
        if time
        else "",
    )
    names = tuple(filter(None, (text("SeriesDescription"), text("ProtocolName"))))
    return Sidecar(protocol, names, (text("PatientID"), text("StudyDate") or (day[0] if day else "")))

"""DICOM series: finding them among files, and reading one as a volume. pydicom parses; the geometry is checked here."""

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.formats import Volume
from nnunet_joint.imaging.grid import LPS_TO_RAS, Grid
from nnunet_joint.imaging.limits import checked_grid, count_volumes

_ENDINGS = (".dcm", ".ima", ".dicom")
_NO_AGENT = {"", "no", "none", "n", "0", "na", "n/a", "nil", "native"}
# Headers round positions. A missing slice shifts its neighbours by far more than this share of the spacing.
_JITTER = 0.15


@dataclass(frozen=True)
class Protocol:
    """What a header says of a series' contrast. Times are in milliseconds, and NaN if they are not stated."""

    description: str
    is_anatomical: bool
    has_agent: bool
    sequence: str
    echo: float
    repetition: float
    inversion: float


@dataclass(eq=False)
class Series:
    study: str
    protocol: Protocol
    files: list[Path] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Stack:
    """A series in space. Slice k of the volume is frame `order[k]`, counted through the `files`."""

    files: Sequence[Path]
    order: np.ndarray
    grid: Grid


@contextmanager
def quietly() -> Iterator[None]:
    """The DICOM libraries' warnings quote header values, such as names."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def is_agent(text: str) -> bool:
    return text.strip().lower() not in _NO_AGENT


def find_series(files: Iterable[Path]) -> tuple[list[Series], list[Path]]:
    """The series among these files, with each echo as one of its own, and the DICOM files that belong to none."""
    found: dict[tuple[str, str], Series] = {}
    damaged = []
    for path in filter(_is_dicom, files):
        try:
            with quietly():
                header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
                key = str(header.SeriesInstanceUID), str(header.get("EchoNumbers") or 1)
                if key not in found:
                    found[key] = Series(str(header.StudyInstanceUID), _protocol(header))
            found[key].files.append(path)
        except Exception:  # Parsing a damaged file can raise anything.
            damaged.append(path)
    return list(found.values()), damaged


def read_header(path: Path) -> pydicom.Dataset:
    with _reading(path):
        return pydicom.dcmread(path, stop_before_pixels=True, force=True)


def stack_of(files: Sequence[Path], name: Path) -> Stack:
    """Order a series' frames by position, and refuse it unless they form a regular grid. Errors call it `name`."""
    kept: dict[object, Path] = {}
    positions, layouts = [], []
    for path in files:
        header = read_header(path)
        with _reading(path):
            # An archive may export a slice twice.
            if kept.setdefault(header.get("SOPInstanceUID") or path, path) != path:
                continue
            frames = int(header.get("NumberOfFrames") or 1)
            count_volumes((int(header.Columns), int(header.Rows), max(2, frames * len(files))), name, series=False)
            for frame in range(frames):
                position, *layout = (_value(header, frame, *each) for each in _GEOMETRY)
                positions.append(np.array(position, float).reshape(3))
                layouts.append(np.array([*layout[0], *layout[1], header.Columns, header.Rows], float).reshape(10))
    if not np.allclose(layouts, layouts[0], atol=1e-3):
        raise InputError(f"{name} has slices of differing size or direction. Export one 3D series.")
    along_row, down_column, (between_rows, between_columns), size = np.split(layouts[0], (3, 6, 8))
    depths = np.array(positions) @ np.cross(along_row, down_column)
    order = np.argsort(depths)
    count_volumes((*size, len(order)), name, series=False)
    placed, gaps = np.array(positions)[order], np.diff(depths[order])
    if gaps.min() < 1e-3:
        raise InputError(f"{name} has several slices at one position, as a time series has. Export one volume.")
    step = (placed[-1] - placed[0]) / (len(order) - 1)
    drift = np.abs(placed - placed[0] - np.outer(np.arange(len(order)), step)).max()
    if drift > _JITTER * gaps.min():
        raise InputError(
            f"{name} has slices missing: they lie {gaps.min():.3g} to {gaps.max():.3g} mm apart. "
            "Export the whole series again."
        )
    affine = np.eye(4)
    affine[:3] = np.transpose([along_row * between_columns, down_column * between_rows, step, placed[0]])
    return Stack(list(kept.values()), order, checked_grid((*size, len(order)), LPS_TO_RAS @ affine, name))


def read_series(files: Sequence[Path], name: Path) -> Volume:
    stack = stack_of(files, name)
    frames = [frame for path in stack.files for frame in _frames(path)]
    return Volume(np.stack([frames[index] for index in stack.order]).T, stack.grid, name)


_GEOMETRY = (
    ("PlanePositionSequence", "ImagePositionPatient"),
    ("PlaneOrientationSequence", "ImageOrientationPatient"),
    ("PixelMeasuresSequence", "PixelSpacing"),
)


def _is_dicom(path: Path) -> bool:
    if path.name.upper() == "DICOMDIR" or not path.is_file():
        return False
    if path.suffix.lower() in _ENDINGS:
        return True
    try:
        with path.open("rb") as file:
            return file.read(132)[128:] == b"DICM"
    except OSError:
        return False


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        with quietly():
            yield
    except InputError:
        raise
    except Exception:  # Its text may quote the header.
        raise InputError(f"{path} is damaged, ends early or lacks its geometry. Export the series again.") from None


def _value(header: pydicom.Dataset, frame: int, group: str, keyword: str) -> Any:
    """An attribute of a frame. An enhanced file keeps it in a functional group: the frame's own, or a shared one."""
    for name, index in (("PerFrameFunctionalGroupsSequence", frame), ("SharedFunctionalGroupsSequence", 0)):
        if header.get(name) and (items := header[name][index].get(group)) and keyword in items[0]:
            return items[0].get(keyword)
    return header.get(keyword)


def _protocol(header: pydicom.Dataset) -> Protocol:
    def time(*values: Any) -> float:
        return next((float(value) for value in values if isinstance(value, int | float) and value > 0), math.nan)

    kinds = set(np.atleast_1d(header.get("ImageType") or []).tolist())
    return Protocol(
        description=str(header.get("SeriesDescription") or header.get("ProtocolName") or ""),
        is_anatomical=header.get("Modality") == "MR"
        and not kinds & {"LOCALIZER", "DIFFUSION", "ADC", "MOSAIC", "PHASE", "P", "PROJECTION IMAGE", "SCREEN SAVE"},
        has_agent=is_agent(str(header.get("ContrastBolusAgent") or ""))
        or bool(header.get("ContrastBolusAgentSequence")),
        sequence=" ".join(np.atleast_1d(header.get("ScanningSequence") or [])),
        echo=time(header.get("EchoTime"), _value(header, 0, "MREchoSequence", "EffectiveEchoTime")),
        repetition=time(_value(header, 0, "MRTimingAndRelatedParametersSequence", "RepetitionTime")),
        inversion=time(header.get("InversionTime"), _value(header, 0, "MRModifierSequence", "InversionTimes")),
    )


def _frames(path: Path) -> list[np.ndarray]:
    """(row, column) as float32, with each frame's own scale applied."""
    with _reading(path):
        image = pydicom.dcmread(path, force=True)
        if image.PhotometricInterpretation != "MONOCHROME2":
            raise InputError(f"{path} holds a colour or inverted picture. Export the original series.")
        if "TransferSyntaxUID" not in image.file_meta:  # An old file without a preamble.
            image.file_meta.TransferSyntaxUID = pydicom.uid.ImplicitVRLittleEndian
        frames = []
        for index, stored in enumerate(image.pixel_array.reshape(-1, image.Rows, image.Columns)):
            slope, intercept = (
                _value(image, index, "PixelValueTransformationSequence", name)
                for name in ("RescaleSlope", "RescaleIntercept")
            )
            frames.append(stored.astype(np.float32) * np.float32(slope or 1) + np.float32(intercept or 0))
        return frames

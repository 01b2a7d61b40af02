"""A small copy of a stripped scan and its labels, as the pages' viewer takes it."""

import base64
import gzip
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np
from PIL import Image

from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.masks import bounding_box, filled
from nnunet_joint.geometry.scan import Scan

OUTSIDE, IN_SOME_SCANS, IN_ALL_SCANS = range(3)

# Finer voxels are joined.
_FINEST_MM = 0.7


@dataclass(frozen=True, eq=False)
class Snapshot:
    """Canonical arrays around the brain. The `images` are bytes by modality, and `cover` has the three values above."""

    images: Mapping[str, np.ndarray]
    cover: np.ndarray
    labels: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, scan: Scan, labels: np.ndarray, channels: Sequence[str]) -> "Snapshot":
        steps = [math.ceil(_FINEST_MM / step - 0.01) for step in scan.grid.canonical_spacing_mm]
        tight = bounding_box(scan.grid.to_canonical(scan.mask | (labels > 0)))
        # An even step has no middle voxel, so labels lie a quarter of a joined voxel off.
        steps = [min(step, side.stop - side.start) for step, side in zip(steps, tight, strict=True)]
        box = [slice(s.start, s.stop - (s.stop - s.start) % step) for s, step in zip(tight, steps, strict=True)]

        def part(voxels: np.ndarray, offsets: Sequence[int]) -> np.ndarray:
            every = tuple(slice(offset, None, step) for offset, step in zip(offsets, steps, strict=True))
            return scan.grid.to_canonical(voxels)[tuple(box)][every]

        middle = [step // 2 for step in steps]
        brain = np.ascontiguousarray(part(scan.mask, middle))
        whole, images = brain.copy(), {}
        for channel, image in scan.images.items():
            joined = np.ascontiguousarray(sum(part(image, offsets) for offsets in np.ndindex(*steps)))
            images[channels[channel]] = _as_bytes(joined, brain)
            if (brain & ~(seen := joined != 0)).any():
                whole &= filled(seen) if seen.any() else seen
        affine = scan.grid.canonical_affine
        affine[:, 3] = affine @ [*(side.start + (step - 1) / 2 for side, step in zip(box, steps, strict=True)), 1]
        cover = brain.astype(np.uint8) + whole
        return cls(images, cover, part(labels, middle), Grid(brain.shape, affine * [*steps, 1]))

    def to_json(self) -> dict[str, Any]:
        """An image is a JPEG of its slices, in rows of `columns`."""
        shape = self.grid.shape
        columns = math.ceil(math.sqrt(shape[0]))
        return {
            "shape": shape,
            "columns": columns,
            "affine": self.grid.affine.tolist(),
            "images": [[name, _as_jpeg(image, columns)] for name, image in self.images.items()],
            "cover": packed(self.cover),
            "labels": packed(self.labels),
        }

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> "Snapshot":
        shape, columns = tuple(content["shape"]), content["columns"]
        images = {}
        for name, text in content["images"]:
            sheet = np.array(Image.open(BytesIO(base64.b64decode(text)), formats=["JPEG"]))
            images[name] = sheet.reshape(-1, shape[1], columns, shape[2]).swapaxes(1, 2).reshape(-1, *shape[1:])
        cover, labels = (_unpacked(content[key], shape) for key in ("cover", "labels"))
        images = {name: image[: shape[0]] for name, image in images.items()}
        return cls(images, cover, labels, Grid(shape, np.array(content["affine"], float)))


def packed(labels: np.ndarray) -> str:
    """Exactly, in one byte each or else in two."""
    content = labels.astype("u1" if labels.max() < 256 else "<u2").tobytes()
    return base64.b64encode(gzip.compress(content, 3, mtime=0)).decode()


def _unpacked(text: str, shape: tuple[int, ...]) -> np.ndarray:
    content = gzip.decompress(base64.b64decode(text))
    return np.frombuffer(content, f"<u{len(content) // math.prod(shape)}").reshape(shape)


def _as_bytes(image: np.ndarray, brain: np.ndarray) -> np.ndarray:
    sample = image[brain][::11]
    darkest, middle, brightest = map(float, np.percentile(sample, (0.5, 50, 99.9))) if sample.size else (0, 0, 1)
    darkest = min(darkest, 0)
    # Tissue is no brighter than mid-grey, so that a visit with a bright lesion looks like one without.
    scaled = (image - darkest) * (250 / max(brightest - darkest, 1.9 * (middle - darkest), 1e-30))
    return scaled.clip(0, 255).astype(np.uint8) * brain


def _as_jpeg(image: np.ndarray, columns: int) -> str:
    padded, content = np.pad(image, ((0, -len(image) % columns), (0, 0), (0, 0))), BytesIO()
    sheet = padded.reshape(-1, columns, *image.shape[1:]).swapaxes(1, 2).reshape(-1, columns * image.shape[2])
    Image.fromarray(sheet).save(content, "jpeg", quality=90)
    return base64.b64encode(content.getvalue()).decode()

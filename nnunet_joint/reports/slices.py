"""Single slices as small pictures, true to scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import cc3d
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nnunet_joint.brain.colours import Colour
from nnunet_joint.geometry.masks import bounding_box
from nnunet_joint.geometry.scan import Scan

FONT, LINE = ImageFont.load_default(13), 18

# The axis of a canonical array that each plane cuts, and the sides that it shows to the left and the right.
PLANES = {"axial": (0, "LR"), "coronal": (1, "LR"), "sagittal": (2, "PA")}
_OPACITY = 0.55


def focus_of(labels: np.ndarray, lesions: Sequence[int], scan: Scan) -> tuple[int, ...]:
    """A canonical voxel well inside the largest lesion, or else just off the brain's centre."""
    mask = np.zeros_like(labels, bool)
    for label in lesions:
        mask |= labels == label
    mask = scan.grid.to_canonical(mask)
    if not mask.any():
        return tuple(
            int(side.start + share * (side.stop - side.start))
            for side, share in zip(scan.canonical_box, (0.55, 0.5, 0.56), strict=True)
        )
    box = bounding_box(mask)
    parts = cc3d.connected_components(mask[box], connectivity=6)
    voxels = np.argwhere(parts == 1 + np.bincount(parts.ravel())[1:].argmax())
    nearest = voxels[np.square(voxels - voxels.mean(axis=0)).sum(axis=1).argmin()]
    return tuple(int(side.start + index) for side, index in zip(box, nearest, strict=True))


@dataclass(frozen=True)
class View:
    """The slice of a scan at a canonical `index`, in a square of `edge` pixels."""

    scan: Scan
    plane: str
    index: int
    edge: int

    def grey(self, image: np.ndarray) -> Image.Image:
        sample = self.scan.grid.to_canonical(image)[self.scan.canonical_box][::4, ::4, ::4]
        darkest, brightest = np.percentile(sample[sample != 0], (0.5, 99.8)) if sample.any() else (0, 1)
        darkest, cut = min(darkest, 0), self._cut(image)
        scaled = (255 * (cut - darkest) / max(brightest - darkest, 1e-30)).clip(0, 255) * (cut != 0)
        return self._framed(scaled.astype(np.uint8), Image.Resampling.BICUBIC)

    def coloured(self, labels: np.ndarray, colours: Sequence[Colour]) -> Image.Image:
        """On a transparent ground: the labels from 1 on in their `colours`."""
        shown = np.array(self._framed(self._cut(labels).astype(np.int32), Image.Resampling.NEAREST))
        return Image.fromarray(np.array([(0, 0, 0, 0), *((*colour, 255) for colour in colours)], np.uint8)[shown])

    def _cut(self, voxels: np.ndarray) -> np.ndarray:
        axis, box = PLANES[self.plane][0], self.scan.canonical_box
        cut: list[int | slice] = [*box[:axis], self.index, *box[axis + 1 :]]
        return self.scan.grid.to_canonical(voxels)[tuple(cut)][::-1]

    def _framed(self, pixels: np.ndarray, resampling: Image.Resampling) -> Image.Image:
        box, spacing_mm = self.scan.canonical_box, self.scan.grid.canonical_spacing_mm
        extents_mm = [(side.stop - side.start) * step for side, step in zip(box, spacing_mm, strict=True)]
        scale = 0.94 * self.edge / max(extents_mm)
        height, width = (max(1, round(scale * each)) for each in np.delete(extents_mm, PLANES[self.plane][0]))
        picture = Image.fromarray(np.ascontiguousarray(pixels)).resize((width, height), resampling)
        square = Image.new(picture.mode, (self.edge, self.edge))
        square.paste(picture, ((self.edge - width) // 2, (self.edge - height) // 2))
        return square


def render_slice(
    image: np.ndarray,
    labels: np.ndarray | None,
    scan: Scan,
    point: Sequence[int],
    plane: str,
    edge: int,
    colours: Sequence[Colour],
) -> Image.Image:
    """A finished picture through a canonical `point`, with the patient's left on the left."""
    axis, sides = PLANES[plane]
    view = View(scan, plane, point[axis], edge)
    square = view.grey(image).convert("RGB")
    if labels is not None:
        overlay = view.coloured(labels, colours)
        square.paste(overlay, mask=overlay.getchannel("A").point(lambda alpha: round(alpha * _OPACITY)))
    for x, anchor, side in zip((3, edge - 3), ("la", "ra"), sides, strict=True):
        ImageDraw.Draw(square).text((x, 2), side, "white", FONT, anchor)
    return square

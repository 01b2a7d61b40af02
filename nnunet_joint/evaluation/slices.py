"""Single slices as small pictures, true to scale, with the patient's left on the left."""

from collections.abc import Sequence

import cc3d
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from nnunet_joint.dataset.colours import Colour
from nnunet_joint.imaging.scan import Scan, bounding_box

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


def render_slice(
    image: np.ndarray,
    labels: np.ndarray | None,
    scan: Scan,
    point: Sequence[int],
    plane: str,
    edge: int,
    colours: Sequence[Colour],
) -> Image.Image:
    """A square of `edge` pixels through a canonical `point`. `colours` are those of the labels from 1 on."""
    (axis, sides), grid = PLANES[plane], scan.grid
    box, spacing_mm = scan.canonical_box, grid.canonical_spacing_mm
    extents_mm = [(side.stop - side.start) * step for side, step in zip(box, spacing_mm, strict=True)]
    height, width = (max(1, round(0.94 * edge * each / max(extents_mm))) for each in np.delete(extents_mm, axis))
    cut: list[int | slice] = [*box[:axis], point[axis], *box[axis + 1 :]]
    grey = grid.to_canonical(image)[tuple(cut)][::-1]
    sample = grid.to_canonical(image)[box][::4, ::4, ::4]
    darkest, brightest = np.percentile(sample[sample != 0], (0.5, 99.5)) if sample.any() else (0, 1)
    darkest = min(darkest, 0)
    scaled = (255 * (grey - darkest) / max(brightest - darkest, 1e-30)).clip(0, 255) * (grey != 0)
    picture = Image.fromarray(scaled.astype(np.uint8)).resize((width, height), Image.Resampling.BICUBIC).convert("RGB")
    if labels is not None:
        table = np.array([(0, 0, 0, 0), *((*colour, round(255 * _OPACITY)) for colour in colours)], np.uint8)
        overlay = Image.fromarray(table[grid.to_canonical(labels)[tuple(cut)][::-1]])
        overlay = overlay.resize((width, height), Image.Resampling.NEAREST)
        picture.paste(overlay, mask=overlay)
    square = Image.new("RGB", (edge, edge))
    square.paste(picture, ((edge - width) // 2, (edge - height) // 2))
    for x, anchor, side in zip((3, edge - 3), ("la", "ra"), sides, strict=True):
        ImageDraw.Draw(square).text((x, 2), side, "white", FONT, anchor)
    return square

"""Slices of a scan beside label maps."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from nnunet_joint.brain.colours import class_colours
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.support.files import written_atomically

# The planes of a canonical array, each with the sides that it shows to the left and the right.
_PLANES = ("LR", "LR", "PA")


def draw_slices(
    path: Path,
    image: np.ndarray,
    maps: Mapping[str, np.ndarray],
    grid: Grid,
    classes: Sequence[str],
    focus: np.ndarray,
    original: np.ndarray | None = None,
) -> None:
    """Write a PNG of three planes through the centre of the mask `focus`: the image, then each label map over it.

    Args:
        classes: The names of the labels from 1 on.
        original: The scan that the image was made from, to show before it.
    """
    image = grid.to_canonical(image)
    blank = np.zeros(image.shape, int)
    columns = {} if original is None else {"original": (grid.to_canonical(original), blank)}
    columns |= {"scan": (image, blank)} | {title: (image, grid.to_canonical(each)) for title, each in maps.items()}
    centre = np.argwhere(grid.to_canonical(focus) if focus.any() else image != 0).mean(axis=0).round().astype(int)
    colours = np.array([(0, 0, 0, 0)] + [(*(np.divide(colour, 255)), 0.7) for colour in class_colours(classes)])
    brightest = np.percentile(image[image != 0], 99.5)
    figure = Figure(figsize=(3 * len(columns), 9.6), layout="constrained")
    for plane, row in enumerate(figure.subplots(3, len(columns), squeeze=False)):
        height_mm, width_mm = np.delete(grid.canonical_spacing_mm, plane)
        for axes, (title, (shown, labels)) in zip(row, columns.items(), strict=True):
            view = {"origin": "lower", "aspect": height_mm / width_mm, "interpolation": "nearest"}
            axes.imshow(shown.take(centre[plane], plane), cmap="gray", vmin=0, vmax=brightest, **view)
            axes.imshow(colours[labels.take(centre[plane], plane)], **view)
            for x, side in zip((0.04, 0.96), _PLANES[plane], strict=True):
                axes.text(x, 0.94, side, color="white", ha="center", transform=axes.transAxes)
            axes.set_axis_off()
            axes.set_title(title if plane == 0 else "")
    legend = [Patch(color=colour, label=name) for colour, name in zip(colours[1:], classes, strict=True)]
    figure.legend(handles=legend, loc="outside lower center", ncols=5, frameon=False)
    with written_atomically(path) as temporary:
        figure.savefig(temporary, format="png", dpi=100)

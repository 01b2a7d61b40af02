"""Pages with a strip of slices for each case, on which a wrong label or orientation shows at a glance."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

from nnunet_joint.brain.colours import class_colours
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.reports.slices import FONT, LINE, focus_of, render_slice

_EDGE = 150
_ROWS, _COLUMNS = 12, 2
_LEGEND_WIDTH = 230
_IGNORED = (140, 140, 140)


def draw_strip(path: Path, title: str, scan: Scan, labels: np.ndarray, dataset: JointDataset) -> None:
    """Each modality alone, then the labels over the first one in three planes."""
    colours = list(_legend(dataset).values())
    point = focus_of(labels, dataset.labels_of("lesion"), scan)
    strip = Image.new("RGB", ((len(dataset.channels) + 3) * _EDGE, _EDGE + LINE))
    for channel, image in scan.images.items():
        tile = render_slice(image, None, scan, point, "axial", _EDGE, colours)
        ImageDraw.Draw(tile).text((2, _EDGE - LINE), dataset.channels[channel], "white", FONT)
        strip.paste(tile, (channel * _EDGE, LINE))
    for column, plane in enumerate(("axial", "coronal", "sagittal"), len(dataset.channels)):
        strip.paste(
            render_slice(scan.images[scan.lead], labels, scan, point, plane, _EDGE, colours), (column * _EDGE, LINE)
        )
    ImageDraw.Draw(strip).text((2, 2), title, "yellow", FONT)
    strip.save(path)


def write_pages(folder: Path, strips: Sequence[Path], dataset: JointDataset) -> None:
    folder.mkdir(exist_ok=True)
    legend, per_page = _legend(dataset), _ROWS * _COLUMNS
    width, height = (len(dataset.channels) + 3) * _EDGE + LINE, _EDGE + 2 * LINE
    per_line = width * _COLUMNS // _LEGEND_WIDTH
    top = (-(-len(legend) // per_line) + 1) * LINE
    for number, start in enumerate(range(0, len(strips), per_page), 1):
        shown = strips[start : start + per_page]
        page = Image.new("RGB", (width * _COLUMNS, top + height * -(-len(shown) // _COLUMNS)))
        pen = ImageDraw.Draw(page)
        for index, (name, colour) in enumerate(legend.items()):
            x, y = index % per_line * _LEGEND_WIDTH + 2, index // per_line * LINE + 4
            pen.rectangle((x, y + 2, x + LINE - 6, y + LINE - 4), colour)
            pen.text((x + LINE, y), name, "white", FONT)
        for index, path in enumerate(shown):
            with Image.open(path) as strip:
                page.paste(strip, (index % _COLUMNS * width, top + index // _COLUMNS * height))
        page.save(folder / f"page_{number:03d}.png", compress_level=1)


def _legend(dataset: JointDataset) -> Mapping[str, tuple[int, ...]]:
    names = sorted(dataset.joint.classes, key=dataset.labels.__getitem__)
    return dict(zip(names, class_colours(names), strict=True)) | ({"ignore": _IGNORED} if dataset.ignore_label else {})

"""The colour of each class, in every picture and colour table."""

from collections.abc import Sequence
from colorsys import hsv_to_rgb

Colour = tuple[int, ...]

# No grey, which a scan would swallow. Tissue is cool, and lesions are warm.
_STANDARD = {
    "grey_matter": "3b75af",
    "white_matter": "f2e8cf",
    "basal_ganglia": "2ca02c",
    "ventricles": "17e0e0",
    "cerebellum": "9467bd",
    "brainstem": "8c564b",
    "necrosis": "d62728",
    "oedema": "ffc800",
    "enhancing": "ff4fd8",
    "resection_cavity": "a4e000",
    "white_matter_lesion": "ff6a00",
}
_GOLDEN_SECTION = 0.618034


def class_colours(classes: Sequence[str]) -> list[Colour]:
    """Red, green and blue from 0 to 255. Other classes than the standard ones get hues far from their neighbours'."""
    return [
        tuple(bytes.fromhex(_STANDARD[name]))
        if name in _STANDARD
        else tuple(round(255 * part) for part in hsv_to_rgb(index * _GOLDEN_SECTION % 1, 0.85, 1 - index % 3 / 5))
        for index, name in enumerate(classes)
    ]

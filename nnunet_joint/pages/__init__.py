"""Web pages that are one file each, and load nothing. Jinja escapes every value that goes into them."""

import base64
from collections.abc import Sequence
from pathlib import Path

import jinja2

from nnunet_joint.dataset.colours import class_colours
from nnunet_joint.support.files import write_text


def write_page(path: Path, template: str, **values: object) -> None:
    """Piece by piece, so that a large cohort's pictures are never all in memory."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnunet_joint", "pages"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["words"] = lambda name: name.replace("_", " ")
    write_text(path, environment.get_template(template).generate(values))


def as_data_url(webp: bytes) -> str:
    return "data:image/webp;base64," + base64.b64encode(webp).decode()


def legend_of(classes: Sequence[str]) -> dict[str, str]:
    """Each class's colour, for CSS."""
    return {name: "#" + bytes(colour).hex() for name, colour in zip(classes, class_colours(classes), strict=True)}

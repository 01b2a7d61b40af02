"""The classes' names and colours, as three viewers read them."""

import re
from collections.abc import Sequence
from pathlib import Path

from nnunet_joint.brain.colours import class_colours
from nnunet_joint.support.files import write_text


def write_colour_tables(folder: Path, classes: Sequence[str]) -> None:
    """`classes` are the names of the labels from 1 on."""
    tables = {
        "itksnap.txt": ['0 0 0 0 0 0 0 "background"'],
        "slicer.ctbl": ["0 background 0 0 0 0"],
        "freesurfer.txt": ["0 background 0 0 0 0"],
    }
    for label, (name, (red, green, blue)) in enumerate(zip(classes, class_colours(classes), strict=True), 1):
        word = re.sub(r'[\s"#]+', "_", name)  # All three formats split a line at white space.
        tables["itksnap.txt"].append(f'{label} {red} {green} {blue} 1 1 1 "{word}"')
        tables["slicer.ctbl"].append(f"{label} {word} {red} {green} {blue} 255")
        tables["freesurfer.txt"].append(f"{label} {word} {red} {green} {blue} 0")  # The last is transparency.
    folder.mkdir(exist_ok=True)
    for name, lines in tables.items():
        write_text(folder / name, (f"{line}\n" for line in lines))

"""The classes' names and colours, as three viewers read them."""

import re
from collections.abc import Sequence
from pathlib import Path

from nnunet_joint.brain.colours import class_colours
from nnunet_joint.support.files import write_text


def write_colour_tables(folder: Path, classes: Sequence[str]) -> None:
    """`classes` are the names of the labels from 1 on."""
    # All three formats split a line at white space.
    names = ["background", *(re.sub(r'[\s"#]+', "_", name) for name in classes)]
    colours = [" ".join(map(str, colour)) for colour in [(0, 0, 0), *class_colours(classes)]]
    rows = [
        (label, name, colour, min(label, 1)) for label, (name, colour) in enumerate(zip(names, colours, strict=True))
    ]
    tables = {
        "itksnap.txt": [f'{label} {colour} {shown} {shown} {shown} "{name}"' for label, name, colour, shown in rows],
        "slicer.ctbl": [f"{label} {name} {colour} {255 * shown}" for label, name, colour, shown in rows],
        # FreeSurfer's last column is transparency.
        "freesurfer.txt": [f"{label} {name} {colour} 0" for label, name, colour, _ in rows],
    }
    folder.mkdir(exist_ok=True)
    for name, lines in tables.items():
        write_text(folder / name, (f"{line}\n" for line in lines))

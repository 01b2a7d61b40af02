"""cases/CASE/view.js: a case's snapshot. It is a script, as a page that is opened from a file can load nothing else."""

import json
import zlib
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from nnunet_joint.domain.preparation import Preparation
from nnunet_joint.errors import InputError
from nnunet_joint.results.records import case_folder
from nnunet_joint.results.snapshot import Snapshot, Window, packed
from nnunet_joint.support.files import MAX_JSON_BYTES, read_bytes, write_text
from nnunet_joint.support.parsing import without_version

FORMAT_VERSION = 1

_START, _END = "document.currentScript.view = ", ";\n"


def view_file(folder: Path, case: str) -> Path:
    return case_folder(folder, case) / "view.js"


def write_view(folder: Path, case: str, preparation: Preparation, labels: np.ndarray, channels: Sequence[str]) -> None:
    """A view that the case has keeps its pictures, unless the labels have left their window."""
    window = Window.around(preparation.mask, labels, preparation.grid)
    if content := _content_within(window, folder, case):
        content["labels"] = packed(window.middles(labels))
    else:
        content = Snapshot.of(preparation.scan, labels, channels).to_json()
    write_text(view_file(folder, case), [_START, json.dumps({"version": FORMAT_VERSION, **content}), _END])


def view_json(folder: Path, case: str) -> str:
    return read_bytes(view_file(folder, case), MAX_JSON_BYTES).decode(errors="replace")[len(_START) : -len(_END)]


def read_view(folder: Path, case: str) -> Snapshot:
    return _read(folder, case)[1]


def _read(folder: Path, case: str) -> tuple[dict[str, Any], Snapshot]:
    """As it is stored, and decoded."""
    path = view_file(folder, case)
    try:
        content = without_version(json.loads(view_json(folder, case)), FORMAT_VERSION, str(path))
        return content, Snapshot.from_json(content)
    except InputError:
        raise
    except (EOFError, LookupError, OSError, TypeError, ValueError, zlib.error):
        raise InputError(f"{path} is damaged. Remove it, and run the command again.") from None


def _content_within(window: Window, folder: Path, case: str) -> dict[str, Any] | None:
    """None unless the case has a sound view of this very window."""
    with suppress(InputError):
        content, stored = _read(folder, case)
        if stored.grid.shape == window.grid.shape and np.array_equal(stored.grid.affine, window.grid.affine):
            return content
    return None

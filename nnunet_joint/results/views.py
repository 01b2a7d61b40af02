"""cases/CASE/view.js: a case's snapshot. It is a script, as a page that is opened from a file can load nothing else."""

import json
import zlib
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.results.records import case_folder
from nnunet_joint.results.snapshot import Snapshot
from nnunet_joint.support.files import MAX_JSON_BYTES, read_bytes, write_text
from nnunet_joint.support.parsing import without_version

FORMAT_VERSION = 1

_START, _END = "document.currentScript.view = ", ";\n"


def view_file(folder: Path, case: str) -> Path:
    return case_folder(folder, case) / "view.js"


def write_view(folder: Path, case: str, snapshot: Snapshot) -> None:
    write_text(view_file(folder, case), [_START, json.dumps({"version": FORMAT_VERSION, **snapshot.to_json()}), _END])


def view_json(folder: Path, case: str) -> str:
    return read_bytes(view_file(folder, case), MAX_JSON_BYTES).decode(errors="replace")[len(_START) : -len(_END)]


def read_view(folder: Path, case: str) -> Snapshot:
    path = view_file(folder, case)
    try:
        return Snapshot.from_json(without_version(json.loads(view_json(folder, case)), FORMAT_VERSION, str(path)))
    except InputError:
        raise
    except (EOFError, LookupError, OSError, TypeError, ValueError, zlib.error):
        raise InputError(f"{path} is damaged. Remove it, and run the command again.") from None

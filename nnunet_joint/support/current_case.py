"""The name of the case that is being predicted, for warnings: nnU-Net hands its network only the voxels."""

from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

UNNAMED = "The scan"
NAME: ContextVar[str] = ContextVar("case", default=UNNAMED)


def named(cases: Iterable[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """The items of one of nnU-Net's data iterators, each with NAME set until the next."""
    for number, case in enumerate(cases, 1):
        NAME.set(Path(case["ofile"]).name if case["ofile"] else f"Scan {number}")
        yield case
    NAME.set(UNNAMED)

"""How a long job shows that it is getting on."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")


def progress(cases: Iterable[T], total: int, title: str) -> Iterable[T]:
    """A bar on a terminal. A log gets a line at most every half minute."""
    if sys.stderr.isatty():
        return tqdm(cases, title, total, leave=False, unit="case")
    line = "{desc}: {n} of {total} cases, {remaining} left\n"
    return tqdm(cases, title, total, leave=False, mininterval=30, maxinterval=600, delay=5, bar_format=line)

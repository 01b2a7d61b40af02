"""The one error that stands for a user's mistake."""

import sys
from collections.abc import Iterable
from difflib import get_close_matches
from types import TracebackType


class InputError(ValueError):
    """Bad input. Each line of the message names a file or setting, the cause and the remedy."""


def raise_all(faults: Iterable[str]) -> None:
    """Raise one error that lists every fault, if there is any."""
    lines = list(faults)
    if lines:
        raise InputError("\n".join(lines))


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else all of them."""
    choices = sorted(known)
    nearest = get_close_matches(word, choices, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"Choose from {', '.join(choices)}."


def hide_tracebacks() -> None:
    """Let an uncaught InputError end the program with its message alone, also inside nnU-Net's commands."""
    previous = sys.excepthook
    if getattr(previous, "__module__", None) == __name__:
        return

    def report(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        if isinstance(error, InputError):
            for line in str(error).splitlines():
                print(f"error: {line}", file=sys.stderr)
        else:
            previous(kind, error, traceback)

    sys.excepthook = report

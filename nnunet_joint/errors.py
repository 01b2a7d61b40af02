"""The one error that stands for a user's mistake, and the warning that a result is in doubt."""

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from difflib import get_close_matches
from types import TracebackType

_CAUTIONS: ContextVar[list[str] | None] = ContextVar("cautions", default=None)


class InputError(ValueError):
    """Bad input. Each line of the message names a file or setting, the cause and the remedy."""


def raise_all(faults: Iterable[str]) -> None:
    """Raise one error that lists every fault, if there is any."""
    lines = list(faults)
    if lines:
        raise InputError("\n".join(lines))


def caution(text: str) -> None:
    """Warn of a doubt about the case at hand."""
    if (collected := _CAUTIONS.get()) is None:
        warnings.warn(text, stacklevel=2)
    else:
        collected.append(text)


@contextmanager
def collected_cautions() -> Iterator[list[str]]:
    """Those of this thread, which Python's `catch_warnings` cannot tell from another's."""
    token = _CAUTIONS.set(collected := list[str]())
    try:
        yield collected
    finally:
        _CAUTIONS.reset(token)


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

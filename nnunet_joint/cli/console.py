"""How all commands speak to the terminal."""

import sys
import warnings
from collections.abc import Callable, Sequence
from functools import cache, wraps
from io import TextIOWrapper

from nnunet_joint.errors import hide_tracebacks


def command(main: Callable[[], None]) -> Callable[[], None]:
    """Show bad input, warnings and Ctrl-C as one line each."""

    @wraps(main)
    def run() -> None:
        hide_tracebacks()
        if isinstance(sys.stdout, TextIOWrapper):
            sys.stdout.reconfigure(errors="backslashreplace")  # For names that the terminal cannot show.
        warnings.showwarning = lambda message, *_, **__: _warn_once(str(message))
        try:
            main()
        except KeyboardInterrupt:
            print("interrupted", file=sys.stderr)
            sys.exit(130)

    return run


@cache
def _warn_once(message: str) -> None:
    print(f"warning: {message}", file=sys.stderr)


def printable(text: str) -> str:
    """A name from a folder must not steer the terminal."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def count(text: str) -> int:
    """For argparse: a whole number from 1 on."""
    if int(text) < 1:
        raise ValueError(text)
    return int(text)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Aligned columns: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in rows
    )

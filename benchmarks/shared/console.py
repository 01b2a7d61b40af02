"""The arguments that many benchmarks take, and their tables in Markdown."""

import statistics
from argparse import ArgumentParser
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path


def absolute_path(text: str) -> Path:
    return Path(text).absolute()


def add_folders(parser: ArgumentParser, *names: str) -> None:
    for name in names:
        parser.add_argument(name, type=absolute_path, metavar=name.upper())


def add_parts(parser: ArgumentParser, parts: Sequence[str]) -> None:
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts, metavar="PART", help=", ".join(parts))


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def print_header(*titles: str) -> None:
    print_row(*titles)
    print_row(*["---"] * len(titles))


def print_scores(title: str, rows: Mapping[str, Mapping[str, float]]) -> None:
    """In percent."""
    columns = list(next(iter(rows.values())))
    print_header(title, *columns)
    for name, row in rows.items():
        print_row(name, *(f"{100 * row[column]:.1f}" for column in columns))
    print()


def format_spread(values: Iterable[float], digits: int = 1) -> str:
    """The median, with the range."""
    ordered = sorted(values)
    return f"{statistics.median(ordered):.{digits}f} ({ordered[0]:.{digits}f} to {ordered[-1]:.{digits}f})"

"""Finds a source's files by patterns such as `{subject}/{visit}/flair`."""

import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from dataset_conversion.layout import LABELS, Found
from dataset_conversion.scan_files import image_files
from nnunet_joint.errors import InputError
from nnunet_joint.io.formats import without_ending

FIELDS = ("subject", "visit", "site")


def compiled(pattern: str) -> re.Pattern[str]:
    """A pattern fits the end of a path, in any letter case and with any image's ending."""
    text = (without_ending(pattern) or pattern).replace("\\", "/").removeprefix("./").replace("{case}", "{subject}")
    expression, seen = "", set()
    for token in re.split(r"(\{[^{}]*\}|\*\*/|\*)", text):
        name = token[1:-1].lower() if token.startswith("{") else None
        if name is None:
            expression += {"**/": "(?:[^/]+/)*", "*": "[^/]*"}.get(token, re.escape(token))
        elif name in FIELDS:
            expression += f"(?P={name})" if name in seen else f"(?P<{name}>[^/]+)"
            seen.add(name)
        else:
            raise InputError(f"{pattern!r} has the field {token}. Use {{subject}}, {{visit}} or {{site}}.")
    if "subject" not in seen:
        raise InputError(f"{pattern!r} does not say whose file it is. Put {{subject}} where the subject's name stands.")
    return re.compile(f"(?:^|/){expression}$", re.IGNORECASE)


def by_patterns(parts: Mapping[str, str | Sequence[str]]) -> Callable[[Path], Iterator[Found]]:
    """Find each part by any of its patterns, at any depth."""
    expressions = {
        part: [compiled(pattern) for pattern in ([patterns] if isinstance(patterns, str) else patterns)]
        for part, patterns in parts.items()
    }

    def find(folder: Path) -> Iterator[Found]:
        for path, name in image_files(folder):
            # 3D Slicer's ending may stand for the word in a pattern, as in p1.seg.nrrd, or follow it.
            drawn = (
                [name[:-4], f"{name[:-4]}_seg", f"{name[:-4]}-seg"] if path.name.lower().endswith(".seg.nrrd") else []
            )
            for part, choices in expressions.items():
                names = [name, *drawn] if part == LABELS else [name] * (not drawn)
                if match := next(filter(None, (choice.search(each) for each in names for choice in choices)), None):
                    subject, visit, site = map(match.groupdict().get, FIELDS)
                    yield Found(
                        f"{subject}_{visit}" if visit else str(subject), str(subject), part, path, site=site or ""
                    )

    return find

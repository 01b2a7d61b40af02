"""Finding files in folders as people keep them."""

import unicodedata
from collections.abc import Iterator
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.formats import without_ending


def visible_files(folder: Path, parents: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """All files below a folder, through links too, except hidden ones."""
    if folder.resolve() in parents:
        return
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.name == "__MACOSX":
            continue
        if path.is_dir():
            yield from visible_files(path, parents | {folder.resolve()})
        else:
            yield path


def image_files(folder: Path) -> Iterator[tuple[Path, str]]:
    """Each image below a folder, with its absolute path as text: with /, composed accents and no ending."""
    absolute = folder.resolve() if ".." in folder.parts else folder.absolute()
    for path in visible_files(folder):
        if name := without_ending((absolute / path.relative_to(folder)).as_posix()):
            yield path, unicodedata.normalize("NFC", name)


def folded(name: str) -> str:
    """Equal for names that Windows or macOS take as the same."""
    return unicodedata.normalize("NFC", name).casefold()


def locate(folder: Path, written: str) -> Path:
    """A path as a user wrote it in a file: with either slash, and in another letter case if that is unambiguous."""
    try:
        return _locate(folder / Path(written.replace("\\", "/")).expanduser())
    except (OSError, RuntimeError, ValueError):  # Too long, with a NUL, or under the home of no user.
        raise InputError(f"{written!r:.80} is no path that can be looked up from {folder}. Correct it.") from None


def _locate(path: Path) -> Path:
    if path.exists():
        return path
    found = Path(path.anchor)
    for part in path.parts[bool(path.anchor) :]:
        if (found / part).exists():
            found /= part
            continue
        matches = [each for each in found.iterdir() if folded(each.name) == folded(part)] if found.is_dir() else []
        if len(matches) != 1:
            return path
        found = matches[0]
    return found

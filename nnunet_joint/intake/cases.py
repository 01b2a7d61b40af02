"""A case: the scans of one visit, by modality."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from nnunet_joint.errors import InputError
from nnunet_joint.geometry.scan import finest
from nnunet_joint.io.inputs import Input

RUN_FILE = "run.json"
"""With a folder `cases` beside it, it marks a folder of our results, which holds no input."""
OVERRIDE = "or name the scans with --assign FILE.csv"

_LONGEST_NAME = 200


@dataclass(frozen=True)
class VisitIdentity:
    """`subject` and `visit` come from names or a table. `person` and `minute` come from headers, and stay secret.

    `order` sorts the visit in place of its name.
    """

    subject: str | None = None
    visit: str | None = None
    person: str | None = None
    minute: int | None = None
    order: str | None = None


@dataclass(frozen=True)
class Visit:
    """
    Attributes:
        fault: Why it cannot be predicted.
        reasons: Why each of the `inputs` was taken, by its modality.
        unused: Its other scans, each with the reason.
        undecided: The modalities for which a choice is owed.
        doubts: What makes its T1 a makeshift.
    """

    name: str
    inputs: Mapping[str, Input]
    fault: str | None = None
    reasons: Mapping[str, str] = field(default_factory=dict)
    unused: Sequence[tuple[Input, str]] = ()
    undecided: Sequence[str] = ()
    doubts: Sequence[str] = ()
    identity: VisitIdentity = VisitIdentity()

    @property
    def scans(self) -> list[Input]:
        return [*self.inputs.values(), *(each for each, _ in self.unused)]

    def lead(self, channels: Sequence[str]) -> Input:
        """The scan on whose grid the results lie, as far as headers show it."""
        if channels[0] in self.inputs:
            return self.inputs[channels[0]]
        grids = {channels.index(name): scan.grid() for name, scan in self.inputs.items()}
        return self.inputs[channels[finest(grids)]]

    @property
    def choices(self) -> list[tuple[Input, str | None, str]]:
        """Each scan, the modality that it is taken as, and why. No reason quotes a header."""
        taken = [(each, name, self.reasons.get(name, "given by the user")) for name, each in self.inputs.items()]
        return [*taken, *((each, None, why) for each, why in self.unused)]


@dataclass(frozen=True)
class Intake:
    """What a folder holds.

    Attributes:
        unread: The reason for each file that may hold a scan and belongs to no case.
        skipped: The cases that the user wants left out.
    """

    folder: Path
    cases: Sequence[Visit]
    unread: Mapping[Path, str]
    skipped: Sequence[str] = ()


def find_input(path: Path, modality: str) -> Input:
    """The scan that a user gives for a modality. Of several echoes, a T2 is the last, and any other the first."""
    return Input.at(path, last_echo=modality == "T2")


def check_name(name: str, where: str) -> None:
    """A case's name becomes a file's."""
    has_slash = "/" in name or "\\" in name
    if not name or name.startswith(".") or has_slash or not name.isprintable() or len(name.encode()) > _LONGEST_NAME:
        raise InputError(
            f"{where}: {name!r:.60} cannot name a file. Choose a short name without slashes or a leading dot."
        )

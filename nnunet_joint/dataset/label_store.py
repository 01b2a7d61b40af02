"""Label maps with all tissues, which stand in for preprocessed ones. As files, they reach running workers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnunet_joint.support.files import written_atomically


@dataclass(frozen=True)
class LabelStore:
    """It holds each case once for each of so many `rounds`."""

    folder: Path
    rounds: int = 1

    def folder_of(self, round_: int) -> Path:
        """The first round's holds the others."""
        return self.folder / str(round_) if round_ else self.folder

    def has(self, case: str, round_: int) -> bool:
        return (self.folder_of(round_) / f"{case}.npz").exists()

    def latest(self, case: str) -> np.ndarray | None:
        for round_ in reversed(range(self.rounds)):
            if self.has(case, round_):
                with np.load(self.folder_of(round_) / f"{case}.npz") as stored:
                    return stored["labels"]
        return None

    def write(self, case: str, labels: np.ndarray, round_: int = 0) -> None:
        self.folder_of(round_).mkdir(parents=True, exist_ok=True)
        with written_atomically(self.folder_of(round_) / f"{case}.npz") as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, labels=labels)

"""Label maps with all tissues, which stand in for preprocessed ones. As files, they reach running workers."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nnunet_joint.support.files import written_atomically


@dataclass(frozen=True)
class LabelStore:
    folder: Path

    def __contains__(self, case: str) -> bool:
        return (self.folder / f"{case}.npz").exists()

    def read(self, case: str) -> np.ndarray:
        with np.load(self.folder / f"{case}.npz") as stored:
            return stored["labels"]

    def write(self, case: str, labels: np.ndarray) -> None:
        self.folder.mkdir(exist_ok=True)
        with written_atomically(self.folder / f"{case}.npz") as temporary, temporary.open("wb") as file:
            np.savez_compressed(file, labels=labels)

"""Tissue labels for the training patients, made by the model itself."""

import shutil
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from nnunet_joint.brain.mixture import label_by_intensity
from nnunet_joint.dataset.intensity import OUTSIDE, standardise
from nnunet_joint.dataset.label_store import LabelStore
from nnunet_joint.geometry.filters import blur
from nnunet_joint.geometry.grid import Grid
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.support.current_case import NAME
from nnunet_joint.support.distributed import processes

if TYPE_CHECKING:
    from nnunet_joint.methods.method import Run

# A network is surer of its outlines than it should be on another scanner.
_PRIOR_BLUR_MM = 1.5


class PseudoLabels:
    """They are made anew at each of the `shares` of a run. `predict` gives the logits of a scan, given its lesion."""

    def __init__(
        self, run: "Run", shares: Sequence[float], predict: Callable[[Tensor, Tensor], Tensor], *, refine: bool = True
    ) -> None:
        self.run, self.shares, self.predict, self.refine = run, sorted(set(shares)), predict, refine
        self.store = LabelStore(Path(run.output_folder) / "pseudo_labels", len(self.shares))
        self._made = 0

    def drop_later_rounds(self) -> None:
        """A run that was killed may have left labels that are not this checkpoint's."""
        for round_ in range(self._due(self.run.steps_done - 1), len(self.shares)):
            self.remove(round_)

    def remove(self, round_: int = 0) -> None:
        """By default all. They are patients' data, which must not travel with the model."""
        if self.run.local_rank == 0:
            shutil.rmtree(self.store.folder_of(round_), ignore_errors=True)

    def make_due_round(self) -> None:
        if (due := self._due(self.run.steps_done)) == self._made:
            return
        run, patients = self.run, self.run.dataset.lacking_tissue(self.run.training_cases())
        for first in range(0, len(patients), processes()):
            for name in patients[first : first + processes()][run.local_rank :][:1]:
                if not self.store.has(name, due - 1):
                    self.store.write(name, self._label(name), due - 1)
                    run.print_to_log_file(f"Pseudo-labelled {name}.")
            # The processes meet after each case. Waiting for another's whole share could outlast NCCL's timeout.
            run.stop_if_requested()
        self._made = due

    def _due(self, step: int) -> int:
        return sum(step / self.run.steps >= share for share in self.shares)

    def _label(self, name: str) -> np.ndarray:
        """A preprocessed case's labels, with the tissue that label 0 hides."""
        NAME.set(name)
        dataset, (data, labels) = self.run.dataset, self.run.whole_case(name)
        scan, known = standardise(data[:], labels), dataset.known_classes(name)
        logits = self.predict(torch.from_numpy(scan), torch.from_numpy(np.isin(labels, dataset.labels_of("lesion"))))
        hidden = np.array([label for label in (0, *dataset.labels_of("tissue")) if not known[label]])
        probabilities = logits[hidden].cpu().float().softmax(0).numpy()
        if self.refine and (labels == 0).any():
            # The first modality, and the one that shows fluid best.
            present = {each: channel for channel, each in enumerate(dataset.channels) if scan[channel].any()}
            first = min(present.values())
            telling = sorted({first, present.get("T2", present.get("FLAIR", first))})
            chosen = refined(probabilities, scan[telling], labels, self.run.configuration_manager.spacing)
        else:
            chosen = probabilities.argmax(0)
        return np.where(labels == 0, hidden[chosen], labels).astype(labels.dtype)


def refined(probabilities: np.ndarray, images: np.ndarray, labels: np.ndarray, spacing: Sequence[float]) -> np.ndarray:
    """Each unlabelled voxel's likeliest row of `probabilities`, once the patient's own intensities have had their say.

    A model that learns only from its own labels learns nothing new. No label has shown it the tissue of the patient's
    scanner, but a mixture that is fitted to this one scan needs none.
    """
    # A 2D configuration names no spacing between its slices. A wide one keeps them apart.
    spacing_mm = [1e3, *spacing][-3:]
    signals = {}
    for channel, image in enumerate(images):
        # Preprocessing has lost the level of no signal. The darkest voxels of a brain are near it.
        darkest = np.quantile(image[labels != OUTSIDE], 0.001)
        signals[channel] = (image - np.float32(darkest - 0.2)).clip(min=0.01)
    scan = Scan(signals, labels == 0, Grid(labels.shape, np.diag([*spacing_mm, 1.0])))
    return label_by_intensity(scan, np.stack([blur(each, spacing_mm, _PRIOR_BLUR_MM) for each in probabilities]))

"""Which of the brain's transforms a training case gets. `domain.learning.Synthesis` describes each member."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nnunet_joint.brain.classes import MODALITIES, OUTER_FLUID
from nnunet_joint.brain.painting.contrasts import Levels, guide_of
from nnunet_joint.brain.painting.transforms import age, degrade, paint, signal_in_fluid, without_outer_fluid
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.domain.samples import Sample, WholeCase

# Of a guide that is made from labels, about.
_GUIDE_MEAN, _GUIDE_STD = 0.78, 0.2


class BrainSynthesis:
    """Controls are aged and painted. Other scans are only degraded.

    Attributes:
        holds_guide: Whether the case's channel 0 is a T1, be it real or made from labels by the converter.
        levels: Of its guide. None if the case cannot be painted.
    """

    def __init__(self, case: WholeCase) -> None:
        self.dataset = case.dataset
        self.spacing_mm = case.spacing_mm
        self.normalisation = case.normalisation
        self.scanned = case.scanned
        self.has_t1 = 0 in self.scanned and self.dataset.channels[0] == "T1"
        self.holds_guide = self.has_t1 or not self.scanned
        self.levels: Levels | None = None
        if self._can_be_painted(case.name):
            self.levels = Levels.of(self._guide(case.data, case.labels)[case.labels != OUTSIDE])

    @property
    def paintable(self) -> Sequence[int]:
        return range(len(self.dataset.channels)) if self.levels else ()

    def guide(self, data: np.ndarray, labels: np.ndarray, channels: Sequence[int]) -> np.ndarray | None:
        # A real T1 is its own guide, and is moved only once.
        if set(channels) <= set(self.scanned) or (self.has_t1 and 0 in channels):
            return None
        return self._guide(data, labels)

    def vary(self, sample: Sample, channels: Sequence[int], share: float, rng: np.random.Generator) -> Sample:
        dataset, spacing_mm = self.dataset, self.spacing_mm
        missing = [channel for channel in channels if channel not in sample.images]
        aged_signal = None
        if not self._can_age(sample, missing):
            varied = degrade(sample, share, dataset, spacing_mm, rng)
        elif rng.random() < share:
            varied, aged_signal = age(sample, dataset, spacing_mm, rng)
        else:
            varied = sample
        if missing:
            assert self.levels
            signal = signal_in_fluid(sample, self.levels) if aged_signal is None else aged_signal
            varied = paint(varied, missing, signal, self.levels, dataset, spacing_mm, rng)
        # Ageing labels the outer fluid, also for a source that does not.
        if OUTER_FLUID in dataset.labels and not sample.known[dataset.labels[OUTER_FLUID]]:
            varied = replace(varied, labels=without_outer_fluid(varied.labels, dataset))
        return varied

    def _can_be_painted(self, name: str) -> bool:
        dataset = self.dataset
        if dataset.source_of(name).role != "tissue" or dataset.is_derived(name):
            return False
        known = dataset.known_classes(name)
        return self.holds_guide or all(known[label] for label in dataset.labels_of("tissue"))

    def _guide(self, data: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """In about the z-scores of a real T1."""
        if self.holds_guide:
            return self.normalisation.apply(data, labels != OUTSIDE, 0)
        return (guide_of(labels, self.dataset.class_names) - _GUIDE_MEAN) / _GUIDE_STD

    def _can_age(self, sample: Sample, missing: Sequence[int]) -> bool:
        """Only a T1 can follow a change of the anatomy, and what is painted."""
        if sample.role != "tissue" or sample.derived or not set(sample.images) <= {0}:
            return False
        first = self.dataset.channels[0]
        may_be_t1 = first not in MODALITIES and not missing
        return not sample.images or first == "T1" or may_be_t1

"""The intensities that a joint network expects: z-scores inside the brain, and exactly 0 everywhere else.

Zero then stands for "nothing here": outside the brain, in nnU-Net's padding, and throughout an absent channel.
nnU-Net's own normalisation comes close, but its resampling smears values over the brain's edge, and it uses the
brain mask only if cropping shrinks the dataset by a quarter.
"""

from dataclasses import dataclass

import numpy as np

OUTSIDE = -1
"""nnU-Net's label for voxels outside the non-zero part of a scan."""


@dataclass(frozen=True, eq=False)
class BrainStatistics:
    """Each channel's mean and standard deviation inside the brain."""

    mean: np.ndarray
    std: np.ndarray

    @classmethod
    def of(cls, data: np.ndarray, brain: np.ndarray) -> "BrainStatistics":
        inside = data[:, brain]
        return cls(inside.mean(axis=1, dtype=np.float64), inside.std(axis=1, dtype=np.float64))

    @property
    def present(self) -> np.ndarray:
        return self.std > 0

    def z_scores(self, data: np.ndarray, brain: np.ndarray, channel: int) -> np.ndarray:
        """Of the whole case or a patch of it."""
        return (data[channel] - np.float32(self.mean[channel])) * (brain / np.float32(self.std[channel] or 1))


def network_input(z_scores: np.ndarray, brain: np.ndarray, present: np.ndarray) -> np.ndarray:
    """All channels, from those that are present: never 0 inside the brain, and always 0 outside."""
    data = np.zeros((len(present), *brain.shape), np.float32)
    data[present] = np.where(z_scores == 0, np.float32(1e-4), z_scores) * brain
    return data


def standardise(data: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """A whole case as nnU-Net preprocessed it, (channel, *space) and (*space), to the network's input."""
    brain = labels != OUTSIDE
    statistics = BrainStatistics.of(data, brain)
    z_scores = np.stack([statistics.z_scores(data, brain, int(c)) for c in np.flatnonzero(statistics.present)])
    return network_input(z_scores, brain, statistics.present)

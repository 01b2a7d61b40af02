"""Label maps that show only some classes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional


@dataclass(frozen=True)
class PartialLabels:
    """The labels of a batch, and what they do and do not say.

    Attributes:
        labels: Integers, (batch, *space). Negative outside the brain, which is true background. Inside it, 0 means
            "none of the known classes". A value above the last class is nnU-Net's ignore label.
        known: Boolean (batch, class): the classes of which `labels` shows every voxel, be there none.
        tissue, lesion: Boolean (class,). Background is neither, and never known.
    """

    labels: Tensor
    known: Tensor
    tissue: Tensor
    lesion: Tensor

    def __getitem__(self, samples: Tensor | slice) -> "PartialLabels":
        return replace(self, labels=self.labels[samples], known=self.known[samples])

    def part(self, voxels: slice) -> "PartialLabels":
        """Some voxels of each sample, in one axis."""
        return replace(self, labels=self.labels.flatten(1)[:, voxels])

    def resized(self, shape: torch.Size) -> "PartialLabels":
        """At the resolution of a deeply supervised output."""
        if shape == self.labels.shape[1:]:
            return self
        small = functional.interpolate(self.labels[:, None].float(), shape, mode="nearest-exact")
        return replace(self, labels=small[:, 0].long())

    @property
    def lacks_tissue(self) -> Tensor:
        """Boolean (batch,): the samples with tissue classes that no label shows."""
        return (self.tissue & ~self.known).any(1)

    @property
    def shows_tissue(self) -> Tensor:
        """Boolean (batch,): the samples with labels of any tissue."""
        return (self.tissue & self.known).any(1)

    def of_tissue(self) -> "PartialLabels":
        """For a network whose classes are background and the tissues. What lies under a lesion is not scored."""
        return self._among(~self.lesion, others=len(self.tissue))

    def of_lesions(self) -> "PartialLabels":
        """For a network whose classes are background and the lesions. Tissue is true background to it."""
        return self._among(~self.tissue, others=-1)

    def _among(self, kept: Tensor, others: int) -> "PartialLabels":
        classes = len(kept)
        table = torch.cat([torch.where(kept, kept.cumsum(0) - 1, others), self.labels.new_full([1], classes)])
        labels = torch.where(self.labels < 0, self.labels, table[self.labels.clamp(0, classes)])
        chosen = kept.nonzero()[:, 0]
        return PartialLabels(labels, self.known[:, chosen], self.tissue[chosen], self.lesion[chosen])

    def lesions(self) -> Tensor:
        """Boolean (batch, *space): the voxels that are labelled as a lesion."""
        return (self.lesion[self.index()] & self.certain()).view_as(self.labels)

    def scored(self) -> Tensor:
        """Boolean (batch, 1, voxel): all but the ignored voxels."""
        return self.labels.flatten(1)[:, None] < len(self.tissue)

    def unlabelled(self) -> Tensor:
        """Boolean (batch, 1, voxel): the brain's voxels with label 0."""
        return self.labels.flatten(1)[:, None] == 0

    def certain(self) -> Tensor:
        """Boolean (batch, 1, voxel): the voxels whose class is `index`."""
        return self.scored() & ~self.unlabelled()

    def index(self) -> Tensor:
        """(batch, 1, voxel): the labels as valid indices of classes."""
        return self.labels.flatten(1)[:, None].clamp(0, len(self.tissue) - 1)

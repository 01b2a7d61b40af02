"""What goes into a training pass, and what comes out."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from nnunet_joint.losses.partial_labels import PartialLabels


@dataclass(frozen=True)
class Batch:
    """Patches, (batch, channel, *space), with a boolean (batch, channel) of the channels that are present."""

    data: Tensor
    present: Tensor
    truth: PartialLabels

    def __len__(self) -> int:
        return len(self.data)

    def __getitem__(self, samples: Tensor | slice) -> "Batch":
        return Batch(self.data[samples], self.present[samples], self.truth[samples])

    def only(self, samples: Sequence[int]) -> "Batch":
        """Indexing by a tensor would make the host wait for the device."""
        take = partial(take_samples, samples=samples)
        return Batch(take(self.data), take(self.present), self.truth.each(take))

    @property
    def mask(self) -> Tensor:
        """Boolean (batch, *space): where any channel holds something."""
        return self.data.any(1)


def take_samples(values: Tensor, samples: Sequence[int]) -> Tensor:
    """Along the first axis. There must be at least one."""
    return values[samples[0], None] if len(samples) == 1 else torch.stack([values[sample] for sample in samples])


def indices(mask: Tensor) -> list[int]:
    """Of a boolean (batch,). The host waits for the device here, so ask before a pass is under way."""
    return [index for index, chosen in enumerate(mask.tolist()) if chosen]


@dataclass(frozen=True)
class Pass:
    """A batch's logits at full resolution, and its features at each stage of the encoder."""

    logits: Tensor
    features: list[Tensor]

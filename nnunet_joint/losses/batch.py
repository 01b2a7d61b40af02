"""What goes into a training pass, and what comes out."""

from dataclasses import dataclass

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

    @property
    def brain(self) -> Tensor:
        """Boolean (batch, *space)."""
        return self.data[:, 0] != 0


@dataclass(frozen=True)
class Pass:
    """A batch's logits at full resolution, and its features at each stage of the encoder."""

    logits: Tensor
    features: list[Tensor]

"""How the stems of several modalities are joined."""

from collections.abc import Sequence

from torch import Tensor, nn


class StemMean(nn.Module):
    """The mean of the stems that each sample has input for. All of them run, so that shapes never change."""

    def forward(self, stems: Sequence[nn.Module], inputs: Sequence[Tensor], used: Tensor) -> Tensor:
        """`used` is boolean (batch, stem), and true for at least one stem of each sample."""
        shares = (used / used.sum(1, keepdim=True)).view(*used.shape, 1, *[1] * (inputs[0].ndim - 2)).unbind(1)
        features = (stem(x) for stem, x in zip(stems, inputs, strict=True))
        # In the features' own precision: one float32 factor would widen all that is added to them later.
        first, *others = (each * share.to(each.dtype) for each, share in zip(features, shares, strict=True))
        return sum(others, first)

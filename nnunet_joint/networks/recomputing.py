"""Trading time for memory: a stage keeps only its input, and runs again in the backward pass."""

from typing import Any

import torch
from dynamic_network_architectures.building_blocks.residual import BasicBlockD, BottleneckD
from dynamic_network_architectures.building_blocks.simple_conv_blocks import StackedConvBlocks
from torch import Tensor, nn
from torch.func import functional_call
from torch.utils.checkpoint import checkpoint


def recompute_stages(network: nn.Module) -> None:
    """The weights keep their names, and the gradients their values."""
    for module in network.modules():
        module.__class__ = _RECOMPUTING.get(type(module), type(module))


def _recomputing(stage: Any) -> type[nn.Module]:
    class Recomputing(stage):
        def forward(self, x: Tensor, *, directly: bool = False) -> Tensor:
            if directly or not torch.is_grad_enabled():
                return super().forward(x)
            # Meta lends a branch other weights for one pass, and they are gone by the time that it runs again.
            weights = dict(self.named_parameters())

            def run(x: Tensor) -> Tensor:
                return functional_call(self, weights, (x,), {"directly": True}, tie_weights=False)

            return checkpoint(run, x, use_reentrant=False)

    return Recomputing


_RECOMPUTING: dict[type, Any] = {each: _recomputing(each) for each in (StackedConvBlocks, BasicBlockD, BottleneckD)}

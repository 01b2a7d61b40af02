"""Faster layers for a kind of processor, which are put into a finished network."""

import torch

from nnunet_joint.backends.cpu.layers import use_fast_layers
from nnunet_joint.support import hardware


def prepare_for(network: torch.nn.Module, device: torch.device) -> None:
    """The network keeps its parameters and their names, and computes the same up to rounding."""
    if hardware.uses_cpu_backend(device):
        use_fast_layers(network)

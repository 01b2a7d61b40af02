"""`-pretrained_weights` for a network that has one stem more than nnU-Net's."""

from collections.abc import Callable
from pathlib import Path

from torch import nn

from nnunet_joint.errors import InputError
from nnunet_joint.networks.hetero_modal import HeteroModalUNet
from nnunet_joint.training.preflight import read_checkpoint


def transfer_weights(network: HeteroModalUNet, checkpoint: str, load_into: Callable[[nn.Module], None]) -> None:
    """Start from a joint model or a stock one. `load_into` is nnU-Net's loader, which wants every key of its target."""
    weights = read_checkpoint(Path(checkpoint))["network_weights"]
    is_joint = any(key.startswith("shared_stem.") for key in weights)
    parts = ("encoder", "decoder", "shared_stem") if is_joint else ("encoder", "decoder")
    try:
        load_into(nn.ModuleDict({name: getattr(network, name) for name in parts}))
    except AssertionError:
        raise InputError(
            f"{checkpoint} holds another network than these plans describe. "
            "Pretrain with the same architecture and the same number of channels."
        ) from None
    if not is_joint:
        network.copy_shared_stem_from_backbone()

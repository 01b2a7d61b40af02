"""The two branches, fused (Himmetoglu et al. 2025, section 3.1)."""

from typing import Any

import torch
from torch import Tensor, nn

from nnunet_joint.networks.two_branches import BranchPass, TwoBranches


class FusedBranches(TwoBranches):
    """Attention chooses which of the lesion branch's features to add to the anatomy branch's.

    The fused features correct the branches' logits, and start by changing nothing: the network is a whole model at
    every stage of training.

    Attributes:
        support: Lesion-free patches with their labels, which adaptation needs. They are saved with the weights.
    """

    method_name = "meta"

    def __init__(self, anatomy: Any, lesion: Any, classes: int) -> None:
        super().__init__(anatomy, lesion, classes)
        self.fusion = _Fusion(anatomy.encoder.conv_op, anatomy.encoder.output_channels[0], classes)
        self.support: dict[str, Tensor] = {}
        self.is_adapted = False

    def adaptable(self) -> dict[str, Tensor]:
        """What an inner step changes: the anatomy branch's convolutions, and not the scale and shift of its norms."""
        return {name: each for name, each in self.anatomy.named_parameters() if ".norm." not in name}

    def join(self, tissue: BranchPass, lesions: BranchPass) -> Tensor:
        correction = self.fusion(tissue.features, lesions.features).contiguous()
        beneath = (tissue.logits[0] + correction[:, self.beneath]).log_softmax(1)
        over = torch.cat([torch.zeros_like(correction[:, :1]), correction[:, list(self.overlays)]], 1)
        return self._interleave(beneath, lesions.logits[0] + over)

    def get_extra_state(self) -> dict[str, Any]:
        return super().get_extra_state() | {"support": self.support}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        super().set_extra_state(state)
        self.support = {name: values.cpu() for name, values in state["support"].items()}


class _Fusion(nn.Module):
    def __init__(self, convolution: type[nn.Conv2d | nn.Conv3d], width: int, classes: int) -> None:
        super().__init__()
        self.attention = nn.Sequential(
            convolution(2 * width, width, 1),
            nn.LeakyReLU(),
            convolution(width, width, 3, padding=1),
            nn.LeakyReLU(),
            convolution(width, width, 1),
            nn.Sigmoid(),
        )
        self.seg_layers = nn.ModuleList([convolution(width, classes, 1)])
        for parameter in self.seg_layers.parameters():
            nn.init.zeros_(parameter)

    def forward(self, anatomy: Tensor, lesion: Tensor) -> Tensor:
        return self.seg_layers[0](anatomy + self.attention(torch.cat([anatomy, lesion], 1)) * lesion)

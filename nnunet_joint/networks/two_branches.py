"""A network for tissue and one for lesions: side by side, or fused as in Himmetoglu et al. 2025, section 3.1."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call

from nnunet_joint.networks.cpu_layers import use_fast_layers
from nnunet_joint.networks.hetero_modal import HeteroModalUNet, decoded
from nnunet_joint.networks.joint import arranged, background_outside, channels_present, on_dark_ground

Weights = Mapping[str, Tensor]


@dataclass(frozen=True)
class BranchPass:
    """A branch's logits for background and its own classes, finest first, and the features under the finest."""

    logits: list[Tensor]
    features: Tensor


class AnatomyUNet(nn.Module):
    """One of nnU-Net's U-Nets on the shared modality."""

    def __init__(self, backbone: Any) -> None:
        super().__init__()
        use_fast_layers(backbone)
        self.encoder, self.decoder = backbone.encoder, backbone.decoder

    def forward(self, x: Tensor, classes: list[int]) -> BranchPass:
        return _decode(self.decoder, self.encoder(arranged(on_dark_ground(x[:, :1]))), classes)


class TwoBranches(nn.Module):
    """Tissue from the shared modality, and over it the lesions that a second network finds in all modalities.

    nnU-Net builds a network without saying which classes are lesions. So each branch has an output for every class,
    and `overlays`, which is saved with the weights, says which of them it uses.
    """

    def __init__(self, anatomy: Any, lesion: Any, classes: int) -> None:
        super().__init__()
        self.lesion = HeteroModalUNet(lesion)
        self.anatomy = AnatomyUNet(anatomy)
        self.classes = classes
        self.overlays: tuple[int, ...] = ()

    @property
    def beneath(self) -> list[int]:
        """Background and the tissues."""
        return [label for label in range(self.classes) if label not in self.overlays]

    def tissue(self, x: Tensor, weights: Weights | None = None) -> BranchPass:
        """The anatomy branch, with other `weights` than its own if they are given."""
        if weights is None:
            return self.anatomy(x, self.beneath)
        # Tying would corrupt the modules that nnU-Net's networks hold under two names.
        return functional_call(self.anatomy, dict(weights), (x, self.beneath), tie_weights=False)

    def lesions(self, x: Tensor, present: Tensor) -> BranchPass:
        return _decode(self.lesion.decoder, self.lesion.encode(x, present), [0, *self.overlays])

    def forward(self, x: Tensor, present: Tensor | None = None) -> Tensor:
        logits = self.joined(self.tissue(x), self.lesions(x, channels_present(x) if present is None else present))
        return logits if self.training else background_outside(logits, x)

    def joined(self, tissue: BranchPass, lesions: BranchPass) -> Tensor:
        """Logits of all classes. A lesion wins exactly where it wins in its own branch."""
        logits = tissue.logits[0]
        return self._interleaved(logits - logits.amax(1, keepdim=True), lesions.logits[0])

    def _interleaved(self, tissue: Tensor, lesions: Tensor) -> Tensor:
        order = [*self.beneath, *self.overlays]
        maps = [*tissue.unbind(1), *(lesions[:, 1:] - lesions[:, :1]).unbind(1)]
        return torch.stack([maps[order.index(label)] for label in range(self.classes)], 1)

    def get_extra_state(self) -> dict[str, Any]:
        return {"overlays": list(self.overlays)}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.overlays = tuple(state["overlays"])


class FusedBranches(TwoBranches):
    """Attention chooses which of the lesion branch's features to add to the anatomy branch's.

    The fused features correct the branches' logits, and start by changing nothing: the network is a whole model at
    every stage of training.

    Attributes:
        support: Lesion-free patches with their labels, which adaptation needs. They are saved with the weights.
    """

    def __init__(self, anatomy: Any, lesion: Any, classes: int) -> None:
        super().__init__(anatomy, lesion, classes)
        self.fusion = _Fusion(anatomy.encoder.conv_op, anatomy.encoder.output_channels[0], classes)
        self.support: dict[str, Tensor] = {}
        self.is_adapted = False

    def adaptable(self) -> dict[str, Tensor]:
        """What an inner step changes: the anatomy branch's convolutions, and not the scale and shift of its norms."""
        return {name: each for name, each in self.anatomy.named_parameters() if ".norm." not in name}

    def joined(self, tissue: BranchPass, lesions: BranchPass) -> Tensor:
        correction = self.fusion(tissue.features, lesions.features).contiguous()
        beneath = (tissue.logits[0] + correction[:, self.beneath]).log_softmax(1)
        over = torch.cat([torch.zeros_like(correction[:, :1]), correction[:, list(self.overlays)]], 1)
        return self._interleaved(beneath, lesions.logits[0] + over)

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
        use_fast_layers(self)

    def forward(self, anatomy: Tensor, lesion: Tensor) -> Tensor:
        return self.seg_layers[0](anatomy + self.attention(torch.cat([anatomy, lesion], 1)) * lesion)


def _decode(decoder: Any, skips: list[Tensor], classes: list[int]) -> BranchPass:
    features = decoded(decoder, skips)
    logits = [head(x).contiguous()[:, classes] for head, x in zip(decoder.seg_layers, features, strict=True)]
    return BranchPass(logits[::-1], features[-1])

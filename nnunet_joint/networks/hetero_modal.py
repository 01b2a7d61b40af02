"""jSTABL's network (Dorent et al. 2021, section 3.4) on one of nnU-Net's U-Nets."""

from copy import deepcopy
from typing import Any

import torch
from torch import Tensor, nn

from nnunet_joint.errors import InputError
from nnunet_joint.networks.cpu_layers import channels_last, use_fast_layers

BACKGROUND = -4.0
"""The z-score that the layers see outside the brain: darker than any tissue, where nnU-Net's 0 is average tissue."""


class HeteroModalUNet(nn.Module):
    """A U-Net with two stems: one for the shared modality, and one for all modalities.

    Their features are averaged where a sample has more than the shared modality. The backbone's own first block is
    the stem for all modalities, so `encoder` and `decoder` keep the keys that they have in a stock checkpoint.

    Attributes:
        overlays: Classes that lie over the others, as lesions lie over tissue. The other logits are normalised
            among themselves, so that P(lesion) and P(tissue | no lesion) come from separate outputs, and a lesion
            label has no say in which tissue is likeliest. They are saved with the weights, whose meaning they set.
    """

    def __init__(self, backbone: Any) -> None:
        super().__init__()
        if not hasattr(getattr(backbone, "encoder", None), "stages") or not hasattr(backbone, "decoder"):
            raise InputError(
                f"The plans name the network {type(backbone).__name__}, which has no encoder stages and decoder. "
                "Plan with nnU-Net's default planner, a residual-encoder planner or JointPlannerCPU."
            )
        use_fast_layers(backbone)
        self.encoder, self.decoder = backbone.encoder, backbone.decoder
        self.overlays: tuple[int, ...] = ()
        self.shared_stem = deepcopy(self._blocks()[0])
        first = _first_convolution(self.shared_stem)
        first.in_channels, first.weight = 1, nn.Parameter(first.weight.detach()[:, :1].clone())

    def forward(self, x: Tensor, present: Tensor | None = None, *, with_features: bool = False) -> Any:
        """Logits, at several resolutions under deep supervision.

        Args:
            x: (batch, channel, *space), exactly 0 outside the brain.
            present: Boolean (batch, channel). By default a channel is present if it is not all 0.
            with_features: Return the pair of the logits and what `encode` gives.
        """
        features = self.encode(x, x.flatten(2).ne(0).any(2) if present is None else present)
        logits = self.decode(features)
        if not self.training and not isinstance(logits, list):
            logits = _background_outside(logits, x[:, :1] != 0)
        return (logits, features) if with_features else logits

    def decode(self, features: list[Tensor]) -> Tensor | list[Tensor]:
        logits = self.decoder(features)
        return [self._factorised(each) for each in logits] if isinstance(logits, list) else self._factorised(logits)

    def encode(self, x: Tensor, present: Tensor) -> list[Tensor]:
        """The features of each encoder stage."""
        x = torch.where(x[:, :1] != 0, x.clamp(min=BACKGROUND), BACKGROUND)
        x = torch.where(present.view(*present.shape, *[1] * (x.ndim - 2)), x, 0)
        stem, *stages = self._blocks()
        features = [self._average_stems(stem, x, present[:, 1:].any(1))]
        for stage in stages:
            features.append(stage(features[-1]))
        return features[-len(self.encoder.stages) :]

    def get_extra_state(self) -> Tensor:
        return torch.tensor(self.overlays, dtype=torch.long)

    def set_extra_state(self, state: Tensor) -> None:
        self.overlays = tuple(state.tolist())

    def copy_shared_stem_from_backbone(self) -> None:
        """Start the shared stem as the backbone's stem would act on channel 0 alone."""
        weights = self._blocks()[0].state_dict()
        for key, own in self.shared_stem.state_dict().items():
            own.copy_(weights[key] if weights[key].shape == own.shape else weights[key][:, :1])

    def _factorised(self, logits: Tensor) -> Tensor:
        if not self.overlays:
            return logits
        maps = logits.contiguous().unbind(1)
        beneath = iter(
            torch.stack([m for c, m in enumerate(maps) if c not in self.overlays], 1).log_softmax(1).unbind(1)
        )
        return torch.stack([m if c in self.overlays else next(beneath) for c, m in enumerate(maps)], 1)

    def _blocks(self) -> list[nn.Module]:
        """The encoder in order. A residual encoder has a stem before its stages; a plain one has not."""
        stem = getattr(self.encoder, "stem", None)
        return [*([] if stem is None else [stem]), *self.encoder.stages]

    def _average_stems(self, stem: nn.Module, x: Tensor, multimodal: Tensor) -> Tensor:
        on_cpu = x.device.type == "cpu"
        arrange = channels_last if on_cpu else Tensor.contiguous
        shared = self.shared_stem(arrange(x[:, :1]))
        if on_cpu and not multimodal.any():
            return shared
        # On a GPU both stems always run: shapes stay fixed for torch.compile, and no parameter is idle under DDP.
        full = stem(arrange(x))
        return torch.lerp(shared, full, multimodal.to(shared.dtype).view(-1, *[1] * (x.ndim - 1)) / 2)


def _first_convolution(block: nn.Module) -> nn.Conv2d | nn.Conv3d:
    return next(module for module in block.modules() if isinstance(module, nn.Conv2d | nn.Conv3d))


def _background_outside(logits: Tensor, brain: Tensor) -> Tensor:
    """Let background win outside the brain, but only just: a large logit would eat into it when resampled."""
    background, others = logits[:, :1], logits[:, 1:]
    raised = torch.maximum(background, others.amax(1, keepdim=True) + 1)
    return torch.cat([torch.where(brain, background, raised), others], 1)

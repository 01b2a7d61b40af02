"""Adapts a model to one patient's lesion before it predicts (Himmetoglu et al. 2025, algorithm 1)."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np
import torch
from acvl_utils.cropping_and_padding.bounding_boxes import crop_and_pad_nd
from torch import Tensor

from nnunet_joint.errors import caution
from nnunet_joint.geometry.grid import patch_start
from nnunet_joint.methods.meta.network import FusedBranches
from nnunet_joint.methods.meta.task import MetaSettings, Task, inner_loss
from nnunet_joint.networks.joint import first_present
from nnunet_joint.networks.two_branches import Weights
from nnunet_joint.support import hardware
from nnunet_joint.support.current_case import NAME

# Adaptation has diverged if it multiplies the loss of its first patch by the first, and adds the second.
_WORSE_TIMES = 1.5
_WORSE_PLUS = 0.05
_OPTIMISERS = {"adam": torch.optim.Adam, "sgd": torch.optim.SGD}


def predict_adapted(
    network: FusedBranches, scan: Tensor, settings: MetaSettings, predict: Callable[[], Tensor]
) -> Tensor:
    """The logits of a whole scan. `predict` is the sliding window, whose first result finds the lesion."""
    logits = predict()
    if network.is_adapted or not settings.adaptation_steps:
        return logits
    labels = logits.max(0).indices.cpu()
    lesion = torch.isin(labels, torch.tensor(network.overlays))
    with adapted(network, scan, lesion, settings) as changed:
        if changed:
            del logits
            return predict()
    return logits


@contextmanager
def adapted(network: FusedBranches, scan: Tensor, lesion: Tensor, settings: MetaSettings) -> Iterator[bool]:
    """Give the network weights that suit this lesion, and then its own again. Yields whether they are others."""
    weights = adapt(network, scan, lesion, settings)
    own = {name: each.detach().clone() for name, each in network.adaptable().items()} if weights else {}
    network.is_adapted = True
    try:
        _assign(network, weights or {})
        yield weights is not None
    finally:
        _assign(network, own)
        network.is_adapted = False


def adapt(network: FusedBranches, scan: Tensor, lesion: Tensor, settings: MetaSettings) -> Weights | None:
    """New weights for the anatomy branch. None without a lesion or steps, or if they diverge.

    Args:
        scan: (channel, *space) with three axes of space, as the network takes it.
        lesion: Boolean (*space).
    """
    if not settings.adaptation_steps or not lesion.any():
        return None
    # Three patches in float32 would overfill the GPU that trained on them. bfloat16 needs no gradient scaling.
    device = next(network.parameters()).device
    is_halved = device.type == "cuda" and torch.cuda.is_bf16_supported(including_emulation=False)
    autocast = partial(hardware.autocast, "bf16" if is_halved else "fp32", device)
    with torch.inference_mode(False), torch.enable_grad():
        # Copies of the fixed ones too: autograd refuses a tensor that the predictor has moved in inference mode.
        weights = {name: each.detach().clone() for name, each in network.anatomy.named_parameters()}
        changed = {name: weights[name].requires_grad_() for name in network.adaptable()}
        optimiser = _OPTIMISERS[settings.adaptation_optimiser](changed.values(), settings.adaptation_rate)
        for step, task in zip(range(settings.adaptation_steps), tasks(network, scan, lesion), strict=False):
            loss = inner_loss(network, weights, task, settings, autocast)
            if step == 0:
                probe = task
                before = loss.item()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        with torch.no_grad():
            after = inner_loss(network, weights, probe, settings, autocast).item()
    if after <= _WORSE_TIMES * before + _WORSE_PLUS:
        return changed
    caution(
        f"{NAME.get()}: adaptation diverged (its loss went from {before:.3g} to {after:.3g}), "
        "so the result is the unadapted one. Lower the setting meta, adaptation_rate."
    )
    return None


def tasks(network: FusedBranches, scan: Tensor, lesion: Tensor) -> Iterator[Task]:
    """Patches around voxels of the lesion: the same ones whenever this scan is seen."""
    rng = np.random.default_rng(0)
    device = next(network.parameters()).device
    size = network.support["images"].shape[2:]
    both = np.stack([first_present(scan[None])[0, 0].cpu().numpy(), lesion.cpu().numpy()]).astype(np.float32)
    voxels = np.argwhere(both[1])
    while True:
        patch = torch.from_numpy(_patch_around(both, voxels[rng.integers(len(voxels))], size)).to(device)
        yield Task.of(network, patch[None, :1], patch[None, 1:] > 0, *rng.integers(2**16, size=2).tolist())


def _patch_around(volume: np.ndarray, centre: np.ndarray, size: Sequence[int]) -> np.ndarray:
    """A patch. A 2D one is part of a slice."""
    extent = np.array([1, *size][-3:])
    start = patch_start(centre, extent, np.array(volume.shape[1:]))
    return crop_and_pad_nd(volume, np.transpose([start, start + extent]).tolist(), 0).reshape(len(volume), *size)


def _assign(network: FusedBranches, weights: Weights) -> None:
    # The predictor may have moved the parameters to its device in this mode, and then only this mode may write them.
    with torch.inference_mode():
        for name, weight in weights.items():
            network.anatomy.get_parameter(name).copy_(weight)

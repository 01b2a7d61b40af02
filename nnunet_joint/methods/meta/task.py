"""The task by which an anatomy branch adapts to a lesion (Himmetoglu et al. 2025, section 3.2).

Tissue must come out the same whatever the lesion holds, and stay right on a scan without one. The first needs no
tissue labels, so it can run on a patient.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import torch
from torch import Tensor

from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.objectives import OBJECTIVES
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.methods.meta.network import FusedBranches
from nnunet_joint.methods.voxels import dilate
from nnunet_joint.networks.joint import first_present
from nnunet_joint.networks.two_branches import Weights
from nnunet_joint.support.parsing import Between, Share, Weight

FILLS = (-3.0, -2.0, -1.0, 1.0, 2.0, 5.0)
"""The z-scores with which the paper replaces a lesion. Its darkest is −5, which our layers take for the outside."""


@dataclass(frozen=True)
class MetaSettings:
    co_training_start: Share = 0.5
    joint_start: Share = 0.8
    inner_rate: Weight = 0.05
    second_order: bool = True
    refine_pseudo_labels: bool = True
    ring: Annotated[int, Between(0, 64)] = 0
    anchor: bool = False
    support_patches: Annotated[int, Between(1, 256)] = 8
    adaptation_steps: Annotated[int, Between(0, 10_000)] = 0
    adaptation_optimiser: Literal["adam", "sgd"] = "adam"
    adaptation_rate: Weight = 1e-4

    def stage_at(self, progress: float) -> int:
        return 1 + (progress >= self.co_training_start) + (progress >= self.joint_start)


@dataclass(frozen=True)
class Task:
    """A patch of one modality, (1, 1, *space), its copy with the lesion filled, and a lesion-free patch."""

    image: Tensor
    lesion: Tensor
    filled: Tensor
    support: Tensor
    support_truth: PartialLabels

    @classmethod
    def of(cls, network: FusedBranches, image: Tensor, lesion: Tensor, fill: int, support: int) -> "Task":
        """`fill` and `support` count round through FILLS and the network's lesion-free patches."""
        index = support % len(network.support["images"])
        own = {key: values[[index]].to(image.device) for key, values in network.support.items()}
        tissue = torch.arange(own["known"].shape[1], device=image.device) > 0
        truth = PartialLabels(own["labels"].long(), own["known"], tissue, torch.zeros_like(tissue), own.get("shown_as"))
        filled = torch.where(lesion & (image != 0), FILLS[fill % len(FILLS)], image)
        return cls(image, lesion, filled, own["images"].to(image.dtype), truth)


def as_support(controls: Batch) -> dict[str, Tensor]:
    truth = controls.truth.of_tissue()
    support = {"images": first_present(controls.data).half(), "labels": truth.labels.short(), "known": truth.known}
    if truth.shown_as is not None:
        support["shown_as"] = truth.shown_as
    return {key: each.cpu() for key, each in support.items()}


def inner_loss(
    network: FusedBranches,
    weights: Weights,
    task: Task,
    settings: MetaSettings,
    autocast: Callable[[], AbstractContextManager[Any]] = nullcontext,
) -> Tensor:
    """What the fill changes in the tissue, and a term that resists any other change.

    With a `ring`, the first counts only within so many voxels of the lesion, and not in it. With an `anchor`, the
    second is the distance from the unadapted result beyond the ring, and not the loss on the support.
    """

    def logits_of(data: Tensor, weights: Weights | None) -> Tensor:
        with autocast():
            logits = network.tissue(data, weights).logits[0]
        return logits.to(torch.promote_types(logits.dtype, torch.float32))

    patches = [task.image, task.filled] if settings.anchor else [task.image, task.filled, task.support]
    logits = logits_of(torch.cat(patches), weights)
    near = dilate(task.lesion[0], [settings.ring] * (task.lesion.ndim - 2))
    changed = _difference(logits[0], logits[1], near & ~task.lesion[0] if settings.ring else torch.ones_like(near))
    if settings.anchor:
        with torch.no_grad():
            unadapted = logits_of(task.image, None)
        return changed + _difference(logits[0], unadapted[0], ~near)
    # The loss that the branch was trained on, so that this term only resists change.
    return changed + sum(OBJECTIVES["marginal"].supervised(logits[2:], task.support_truth).values())


def _difference(logits: Tensor, others: Tensor, within: Tensor) -> Tensor:
    """Soft Dice with squares below the line, which unlike the plain one is 0 for equal maps, however uncertain."""
    u, v = ((each.softmax(0) * within).flatten(1) for each in (logits, others))
    return ((u - v).square().sum(1) / (u.square() + v.square()).sum(1).add(1)).mean()


def after_one_step(
    network: FusedBranches,
    task: Task,
    settings: MetaSettings,
    autocast: Callable[[], AbstractContextManager[Any]] = nullcontext,
    scale: float = 1.0,
) -> dict[str, Tensor]:
    """θ − α ∇L(θ) for the anatomy branch, as a function of θ (algorithm 2). First order takes ∇L as a constant.

    `scale` keeps half-precision gradients from underflowing, and does not change the result.
    """
    weights = network.adaptable()
    loss = scale * inner_loss(network, weights, task, settings, autocast)
    gradients = torch.autograd.grad(loss, list(weights.values()), create_graph=settings.second_order, allow_unused=True)
    return {
        name: weight if gradient is None else weight - settings.inner_rate / scale * gradient
        for (name, weight), gradient in zip(weights.items(), gradients, strict=True)
    }

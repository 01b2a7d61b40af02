"""Adaptation by self-ensembling (Novosad et al. 2019)."""

import math
from collections.abc import Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, ClassVar, Literal

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nnunet_joint.dataset.intensity import network_input
from nnunet_joint.geometry.filters import blur
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.objectives import NEVER, Terms
from nnunet_joint.methods.adaptation import Adaptation, Schedule
from nnunet_joint.methods.artefacts import add_shading
from nnunet_joint.methods.step import Step, Views, as_tensor
from nnunet_joint.networks.joint import JointNetwork
from nnunet_joint.support.parsing import Share, Weight

_ELASTIC_SIGMA_MM, _ELASTIC_SIZE_MM = 4.0, 2.0
_SPECK_MM = 9.0
_BLOCK = 9
"""The edge in voxels of the block that the paper predicts around each sample's centre."""


@dataclass(frozen=True)
class SelfEnsemblingSettings(Schedule):
    """The paper's λ of 32 becomes 2.5, as we sum over its 13 classes. Its α of 0.99 remembers 2% of its run."""

    weight: Weight = 2.5
    memory: Share = 0.02
    shading: Weight = 1.5
    sharpening: Weight = 2.0
    balanced: bool = True
    predict_with: Literal["student", "teacher"] = "student"


class SelfEnsembling(Adaptation):
    """The network must agree with a moving average of itself on two random views φ of a target patch.

        θ' ← α θ' + (1 − α) θ,    L = mean over voxels of ‖f(φ(x), θ) − f(φ'(x), θ')‖²

    The paper deforms only the context of the few voxels that it predicts. We predict whole patches, so the teacher's
    result is deformed as the student's input is. The paper centres equally many samples on each class that the
    source's network finds (2.5.1). If `balanced`, our voxels are weighted by how often those samples would score them.
    Student and teacher choose only among the classes that the target's labels do not show.

    The network learns to ignore only what the views vary. The paper's scans are bias-corrected and a hospital's are
    not, so the student's view also gets a smooth `shading`. The teacher's logits are multiplied by `sharpening`, as
    the two could otherwise agree by both being unsure.
    """

    settings: SelfEnsemblingSettings
    # The paper fine-tunes a network that has learnt the source, with no ramp (2.5.2).
    published: ClassVar[Mapping[str, Any]] = {"ramp": 0}
    averaged: Tensor

    def __init__(self, network: JointNetwork, settings: SelfEnsemblingSettings) -> None:
        super().__init__(network, settings)
        self.teacher = deepcopy(network).requires_grad_(False)
        self.register_buffer("averaged", torch.tensor(0))

    def learn(self, step: Step) -> Terms:
        if not self.averaged:
            self.teacher.load_state_dict(step.network.state_dict())
        return {}

    @staticmethod
    def views(
        settings: Any, labelled: Batch, targets: Batch, spacing_mm: Sequence[float], rng: np.random.Generator
    ) -> Views:
        if not len(targets):
            return {}
        positions = np.stack([elastic_positions(targets.data.shape[2:], spacing_mm, rng) for _ in range(len(targets))])
        return {
            "positions": as_tensor(positions, targets.data),
            "teacher": _view(targets, spacing_mm, rng),
            "student": _view(targets, spacing_mm, rng, settings.shading),
        }

    def terms(self, step: Step) -> Terms:
        if not (views := self.views_in(step)):
            return {}
        targets = step.targets

        def deform(maps: Tensor, mode: str = "bilinear") -> Tensor:
            return functional.grid_sample(maps, views["positions"], mode, "border", align_corners=True)

        def probabilities(logits: Tensor) -> Tensor:
            known = targets.truth.known.view(*logits.shape[:2], *[1] * (logits.ndim - 2))
            return logits.masked_fill(known, NEVER).softmax(1)

        with torch.no_grad():
            logits = step.logits(views["teacher"], targets.present, self.teacher)
            taught = deform(probabilities(self.settings.sharpening * logits))
        masks = torch.stack([targets.mask, targets.truth.unlabelled().view_as(targets.mask)], 1)
        mask, scored = deform(masks.float(), "nearest").split(1, 1)
        student = probabilities(step.logits(deform(views["student"]) * mask, targets.present))
        if self.settings.balanced:
            speck = math.prod(_SPECK_MM / each for each in step.spacing_mm)
            centres = _weigh_by_class(taught.max(1, keepdim=True).indices, scored, targets.truth.lesion, speck)
            scored = scored * _spread_over_blocks(centres)
        return {"self_ensembling": ((student - taught).square() * scored).sum() / scored.sum().clamp(min=1e-6)}

    @torch.no_grad()
    def follow(self, network: JointNetwork, steps: int) -> None:
        # Until it is as old as its memory, the teacher is the plain mean of its steps.
        self.averaged += 1
        remembered = min(max(1, self.settings.memory * steps), int(self.averaged))
        for own, trained in zip(self.teacher.parameters(), network.parameters(), strict=True):
            own.lerp_(trained, 1 / remembered)
        for own_buffer, trained_buffer in zip(self.teacher.buffers(), network.buffers(), strict=True):
            own_buffer.copy_(trained_buffer)

    def predicting_weights(self) -> dict[str, Tensor] | None:
        return self.teacher.state_dict() if self.settings.predict_with == "teacher" and self.averaged else None


METHOD = SelfEnsembling


def _weigh_by_class(labels: Tensor, scored: Tensor, is_lesion: Tensor, least: float) -> Tensor:
    """Weights that sum to 1 over each tissue's scored voxels, or to less for a speck of under `least` voxels.

    A lesion's voxels weigh as the largest class's do: a teacher's false lesions are rare, and would be learnt.
    """
    counts = scored.new_zeros(len(is_lesion)).scatter_add(0, labels.flatten(), scored.flatten())
    return scored / torch.where(is_lesion, counts.max(), counts).clamp(min=least)[labels]


def _spread_over_blocks(centres: Tensor) -> Tensor:
    """How often each voxel lies in a block. Weights that stopped at a small class's border would make it grow."""
    for axis in range(2, centres.ndim):
        padded = functional.pad(centres.movedim(axis, -1), [_BLOCK // 2] * 2)
        centres = padded.unfold(-1, _BLOCK, 1).mean(-1).movedim(-1, axis)
    return centres


def perturb(image: np.ndarray, mask: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Brightness, contrast, sharpness and noise on z-scores, in random order (eq. 5 to 9)."""

    def mean(values: np.ndarray) -> np.float32:
        return np.float32(values[mask].mean() if mask.any() else 0)

    def sharpness(x: np.ndarray) -> np.ndarray:
        detail = x - blur(x, [1] * x.ndim, 1)
        return x + rng.uniform(-0.5, 0.5) * (detail - mean(detail))

    changes = [
        lambda x: x + rng.uniform(-0.2, 0.2),
        lambda x: rng.uniform(0.8, 1.2) * (x - mean(x)) + mean(x),
        sharpness,
        lambda x: x + 0.05 * rng.standard_normal(x.shape, np.float32),
    ]
    for index in rng.permutation(len(changes)):
        image = changes[index](image)
    return image


def elastic_positions(shape: Sequence[int], spacing_mm: Sequence[float], rng: np.random.Generator) -> np.ndarray:
    """(*space, axis) for `grid_sample`: every voxel's place, moved by smoothed noise."""
    axes = []
    for index, size, step in zip(np.indices(shape, sparse=True), shape, spacing_mm, strict=True):
        noise = blur(rng.standard_normal(shape, np.float32), spacing_mm, _ELASTIC_SIGMA_MM)
        moved = index + noise * (_ELASTIC_SIZE_MM / step / np.abs(noise).max())
        axes.append(2 * moved / max(size - 1, 1) - 1)
    return np.stack(axes[::-1], axis=-1)


def _view(batch: Batch, spacing_mm: Sequence[float], rng: np.random.Generator, shading: float = 0) -> Tensor:
    views = []
    for data, present in zip(batch.data.cpu().numpy(), batch.present.cpu().numpy(), strict=True):
        mask = data.any(0)
        images = [add_shading(perturb(each, mask, rng), mask, spacing_mm, shading, rng) for each in data[present]]
        views.append(network_input(np.stack(images), mask, present))
    return as_tensor(np.stack(views), batch.data)

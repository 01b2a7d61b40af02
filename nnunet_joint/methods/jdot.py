"""Adaptation by joint distribution optimal transport (Seg-JDOT, Ackaouy et al. 2020)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from nnunet_joint.losses.objectives import Terms
from nnunet_joint.methods.adaptation import Adaptation, Schedule
from nnunet_joint.methods.step import Step, as_tensor
from nnunet_joint.methods.voxels import draw, values_at
from nnunet_joint.support.parsing import Between, Weight

_NEAR_MM = 40.0


@dataclass(frozen=True)
class JDOTSettings(Schedule):
    weight: Weight = 0.3
    alpha: Weight = 0.1
    beta: Weight = 1.0
    locality: Weight = 1.0
    tile_edge: Annotated[int, Between(1, 16)] = 1
    tiles: Annotated[int, Between(2, 4096)] = 400


class JDOT(Adaptation):
    """Couples source tiles i with target tiles j, then draws coupled tiles together (eq. 8 and algorithm 1).

        L = min over γ of Σ_ij γ_ij (α ‖g(x_i) − g(x_j)‖² + β ‖y_i − f(x_j)‖²)

    g is the bottleneck, scaled to length 1, and the label cost is a mean over a tile's voxels, so that both lie
    between 0 and 2. A batch has too few patches to couple, so tiles are coupled within each pair of patches.

    A pair shows the same place and so about the same anatomy, but not the same lesions. Healthy tiles and lesion
    tiles are therefore coupled apart: otherwise a lesion in the source would have to be found in the target too.
    A scanner's errors are regional, and would cancel over a patch. So the coupling also pays `locality` times the
    squared distance between tiles, in units of 40 mm.
    """

    settings: JDOTSettings
    published: ClassVar[Mapping[str, Any]] = {**Adaptation.published, "weight": 1}

    def terms(self, step: Step) -> Terms:
        if not len(step.targets):
            return {}
        # Lesions that the target's labels show have nothing to learn from the source.
        lesions = step.target_lesions & step.targets.truth.unlabelled().view_as(step.target_lesions)
        regions = ((step.source_healthy, step.target_healthy), (step.source_lesions, lesions))
        losses = [
            self._transport(step, pair, source[pair], target[pair]) * target[pair].sum() / step.targets.mask.sum()
            for pair in range(len(step.targets))
            for source, target in regions
            if source[pair].any() and target[pair].any()
        ]
        return dict(zip(("jdot_features", "jdot_labels"), torch.stack(losses).sum(0), strict=True)) if losses else {}

    def _transport(self, step: Step, pair: int, source_region: Tensor, target_region: Tensor) -> Tensor:
        """The two parts of the loss for one pair of patches."""
        shape = source_region.shape
        truth = step.sources.truth
        partner = int(step.partners[pair])
        sources, targets = (draw(region, self.settings.tiles, step.rng) for region in (source_region, target_region))

        def of_sample(sample: int, voxels: Tensor) -> Tensor:
            return functional.pad(voxels, (1, 0), value=sample)

        def tiles(maps: Tensor, centres: Tensor) -> Tensor:
            edge = self.settings.tile_edge
            offsets = torch.ones([edge] * len(shape), device=centres.device).nonzero() - edge // 2
            voxels = torch.minimum((centres[:, None] + offsets).clamp(min=0), centres.new_tensor(shape) - 1)
            return values_at(maps, of_sample(pair, voxels.flatten(0, 1)), shape).unflatten(0, (len(centres), -1))

        g_source = functional.normalize(values_at(step.result.features[-1], of_sample(partner, sources), shape))
        g_target = functional.normalize(values_at(step.target_features[-1], of_sample(pair, targets), shape))
        classes = torch.arange(len(truth.tissue), device=sources.device)
        y = tiles(truth.labels.clamp(min=0)[:, None], sources) == classes
        # The source's label 0 stands for every class that it does not know.
        shown_as = classes if truth.shown_as is None else truth.shown_as[pair]
        merge = functional.one_hot(shown_as * truth.known[pair], len(classes)).float()
        f = tiles(step.target_logits, targets).softmax(2) @ merge
        costs = torch.stack(
            [
                self.settings.alpha * squared_distances(g_source, g_target),
                self.settings.beta * squared_distances(y.float().flatten(1), f.flatten(1)) / y.shape[1],
            ]
        )
        scale = costs.new_tensor(step.spacing_mm) / _NEAR_MM
        distance_cost = self.settings.locality * squared_distances(sources * scale, targets * scale)
        return (coupling(costs.sum(0) + distance_cost) * costs).sum((1, 2))


METHOD = JDOT


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    return a.square().sum(1)[:, None] + b.square().sum(1) - 2 * a @ b.T


def coupling(cost: Tensor) -> Tensor:
    """The exact optimal transport between uniform masses on the rows and the columns. It carries no gradient."""
    from ot import emd  # Slow to import, and only this method needs it.

    # Apple's GPUs have no float64.
    masses = (np.full(size, 1 / size) for size in cost.shape)
    return as_tensor(emd(*masses, cost.detach().cpu().double().numpy(), numItermax=10**8), cost)

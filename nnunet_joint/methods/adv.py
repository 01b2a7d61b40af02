"""Adversarial adaptation (Dorent et al. 2021, section 5.3.2)."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, distributed, nn
from torch.nn import functional

from nnunet_joint.losses.objectives import Terms
from nnunet_joint.methods.adaptation import Adaptation, Schedule
from nnunet_joint.methods.step import Step
from nnunet_joint.methods.voxels import draw, values_at
from nnunet_joint.networks.joint import JointNetwork
from nnunet_joint.support.distributed import processes
from nnunet_joint.support.parsing import Share, Weight

_VOXELS = 1024
_WIDTH = 128


@dataclass(frozen=True)
class AdvSettings(Schedule):
    weight: Weight = 0.3
    warm_up: Share = 0.03
    discriminator_lr: Weight = 1e-3

    def weight_at(self, progress: float) -> float:
        return super().weight_at(progress - self.warm_up)


class Adv(Adaptation):
    """A discriminator D tells target scans from labelled ones by their encoder features g, and the network fools it.

        D minimises     −log(1 − D(g(x_source))) − log D(g(x_target))
        g minimises     −log D(g(x_source)) − log(1 − D(g(x_target)))

    D judges single voxels, away from lesions. One that saw whole patches would find the lesion, or the hole that
    masking it leaves. For the share `warm_up` of the run it learns alone.
    """

    settings: AdvSettings
    # 20 epochs, as a share of a run in which the 50 before the consistency term are 15%.
    published: ClassVar[Mapping[str, Any]] = {"start": 0, "warm_up": 0.06, "ramp": 0}

    def __init__(self, network: JointNetwork, settings: AdvSettings) -> None:
        super().__init__(network, settings)
        # A seed of its own leaves the run's random numbers alone, and makes all processes start alike.
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            self.discriminator = nn.Sequential(
                nn.Linear(sum(network.encoder.output_channels[1:]), _WIDTH),
                nn.LeakyReLU(0.2),
                nn.Linear(_WIDTH, _WIDTH),
                nn.LeakyReLU(0.2),
                nn.Linear(_WIDTH, 1),
            )
        self.optimiser = torch.optim.Adam(self.discriminator.parameters(), settings.discriminator_lr)

    def learn(self, step: Step) -> Terms:
        figures = {}
        gradients = [torch.zeros_like(parameter) for parameter in self.parameters()]
        for parameter, gradient in zip(self.parameters(), gradients, strict=True):
            parameter.grad = gradient
        if seen := self._voxels(step):
            features, is_target = seen
            logits = self.discriminator(features.detach())[:, 0]
            loss = functional.binary_cross_entropy_with_logits(logits, is_target)
            loss.backward()
            accuracy = ((logits > 0) == is_target).float().mean()
            figures = {"discriminator": loss.detach(), "discriminator_accuracy": accuracy}
        if processes() > 1:
            for gradient in gradients:
                distributed.all_reduce(gradient)  # A sum will do: Adam does not mind the scale.
        elif not seen:
            return figures
        # No gradient scaler guards this optimiser against features that overflowed in half precision.
        if not all(gradient.isfinite().all() for gradient in gradients):
            return figures
        self.optimiser.param_groups[0]["lr"] = self.settings.discriminator_lr
        self.optimiser.step()
        return figures

    def terms(self, step: Step) -> Terms:
        if not (seen := self._voxels(step)):
            return {}
        features, is_target = seen
        frozen = {name: parameter.detach() for name, parameter in self.discriminator.named_parameters()}
        logits = torch.func.functional_call(self.discriminator, frozen, features)[:, 0]
        return {"adv": functional.binary_cross_entropy_with_logits(logits, 1 - is_target)}

    def get_extra_state(self) -> dict[str, Any]:
        return self.optimiser.state_dict()

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.optimiser.load_state_dict(state)

    def _voxels(self, step: Step) -> tuple[Tensor, Tensor] | None:
        """The features of equally many healthy voxels of each domain, and 1 for those of the target."""
        if not len(step.targets) or not step.source_healthy.any() or not step.target_healthy.any():
            return None
        in_source, in_target = (draw(mask, _VOXELS, step.rng) for mask in (step.source_healthy, step.target_healthy))
        in_source[:, 0] = step.partners[in_source[:, 0]]
        # The first stage is too close to the image for any network to hide the scanner in it.
        domains = [
            torch.cat([values_at(stage, voxels, step.targets.data.shape[2:]) for stage in stages[1:]], 1)
            for stages, voxels in ((step.result.features, in_source), (step.target_features, in_target))
        ]
        return torch.cat(domains), torch.arange(2.0, device=in_source.device).repeat_interleave(_VOXELS)


METHOD = Adv

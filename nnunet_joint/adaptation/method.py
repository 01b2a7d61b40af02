"""What all methods of adaptation have in common."""

from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor, nn

from nnunet_joint.adaptation.step import Step
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.networks.joint import JointNetwork
from nnunet_joint.parsing import Share, Weight


@dataclass(frozen=True)
class Schedule:
    """A method rests until the share `start` of the run. Its weight then rises linearly over the share `ramp`.

    It starts late because each method trusts the network's own features or results, and because its steps cost more.
    """

    weight: Weight = 1.0
    start: Share = 0.7
    ramp: Share = 0.05

    def weight_at(self, progress: float) -> float:
        if progress >= self.start + self.ramp:
            return self.weight
        return self.weight * (progress - self.start) / self.ramp if progress > self.start else 0.0


class Adaptation(nn.Module):
    """A term that is added to the joint risk. Its `state_dict` is all that it needs to resume."""

    needs_targets: ClassVar[bool] = True

    def __init__(self, network: JointNetwork, settings: Schedule) -> None:
        super().__init__()
        self.settings = settings

    def learn(self, step: Step) -> dict[str, float]:
        """Update the method's own parameters, before `terms` and whatever the weight. Returns figures for the log."""
        return {}

    def terms(self, step: Step) -> Terms:
        """The losses for the network, before their weight."""
        raise NotImplementedError

    def follow(self, step: Step) -> None:
        """React to the optimiser's update of the network."""

    def predicting_weights(self) -> dict[str, Tensor] | None:
        """The weights to predict with, if they are not those that the optimiser trains."""
        return None

"""The trainer for jSTABL: joint segmentation of tissues and brain lesions (Dorent et al. 2021)."""

from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer
from nnunetv2.utilities.plans_handling.plans_handler import ConfigurationManager, PlansManager
from torch import Tensor, nn

from nnunet_joint.losses.objectives import OBJECTIVES, Terms
from nnunet_joint.networks.hetero_modal import HeteroModalUNet
from nnunet_joint.training.risk import Batch, joint_risk
from nnunet_joint.training.settings import plans_block
from nnunet_joint.training.trainers.base import JointTrainer


class nnUNetTrainerJSTABL(JointTrainer):
    """A hetero-modal U-Net, trained on the decomposed joint risk."""

    @staticmethod
    def build_network_architecture(
        plans_manager: PlansManager,
        configuration_manager: ConfigurationManager,
        num_input_channels: int,
        num_output_channels: int,
        enable_deep_supervision: bool = True,
    ) -> nn.Module:
        plans_block(plans_manager.plans, "The model's plans.json")
        backbone = nnUNetTrainer.build_network_architecture(
            plans_manager, configuration_manager, num_input_channels, num_output_channels, enable_deep_supervision
        )
        return HeteroModalUNet(backbone)

    def initialize(self) -> None:
        super().initialize()
        # The paper has one softmax over all classes.
        if self.settings.objective != "paper":
            self.model.overlays = self.dataset.labels_of("lesion")

    def risk(self, batch: Batch) -> tuple[Terms, Tensor]:
        return joint_risk(
            self.network,
            batch,
            OBJECTIVES[self.settings.objective],
            with_consistency=self.progress >= self.settings.consistency_start,
            autocast=self.autocast,
        )

"""Our networks, as nnU-Net's plans describe them. Prediction builds them here, without the trainers' slow imports."""

from collections.abc import Callable
from typing import Any

from nnunetv2.utilities.get_network_from_plans import get_network_from_plans
from torch import nn

from nnunet_joint.networks import highres
from nnunet_joint.networks.hetero_modal import HeteroModalUNet
from nnunet_joint.networks.two_branches import FusedBranches, TwoBranches
from nnunet_joint.plugin import TRAINERS

Builder = Callable[[Any, int, int, bool], nn.Module]
"""From nnU-Net's configuration, the numbers of channels and classes, and whether to give every resolution."""


def backbone(configuration: Any, channels: int, classes: int, deep_supervision: bool) -> nn.Module:
    return get_network_from_plans(
        configuration.network_arch_class_name,
        configuration.network_arch_init_kwargs,
        configuration.network_arch_init_kwargs_req_import,
        channels,
        classes,
        deep_supervision=deep_supervision,
    )


def hetero_modal_unet(configuration: Any, channels: int, classes: int, deep_supervision: bool) -> nn.Module:
    return HeteroModalUNet(backbone(configuration, channels, classes, deep_supervision))


def high_res_net(configuration: Any, channels: int, classes: int, deep_supervision: bool) -> nn.Module:
    # Plans that narrow the U-Net, as those for a CPU do, get the small network.
    narrow = configuration.network_arch_init_kwargs.get("features_per_stage", [32])[0] < 32
    size = highres.SMALL if narrow else highres.PUBLISHED
    return highres.HeteroModalHighResNet(len(configuration.patch_size), channels, classes, size, deep_supervision)


def _branches(kind: type[TwoBranches]) -> Builder:
    return lambda configuration, channels, classes, _: kind(
        backbone(configuration, 1, classes, True), backbone(configuration, channels, classes, True), classes
    )


BY_TRAINER: dict[str, Builder] = dict.fromkeys(TRAINERS, hetero_modal_unet) | {
    "nnUNetTrainerJSTABL_HighRes": high_res_net,
    "nnUNetTrainerJointPipeline": _branches(TwoBranches),
    "nnUNetTrainerJointMeta": _branches(FusedBranches),
}

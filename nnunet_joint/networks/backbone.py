"""The U-Net that nnU-Net's plans describe."""

from typing import Any

from nnunetv2.utilities.get_network_from_plans import get_network_from_plans


def backbone(configuration: Any, channels: int, classes: int, deep_supervision: bool) -> Any:
    return get_network_from_plans(
        configuration.network_arch_class_name,
        configuration.network_arch_init_kwargs,
        configuration.network_arch_init_kwargs_req_import,
        channels,
        classes,
        deep_supervision=deep_supervision,
    )

"""What the hook adds to nnU-Net's own predictor when it runs one of our models."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from nnunet_joint.inference.tiles import all_background
from nnunet_joint.methods.registry import method_named
from nnunet_joint.methods.settings import prediction_precision, read_settings
from nnunet_joint.support import hardware


def predict_tile(predictor: Any, tile: Tensor, stock: Callable[[], Tensor]) -> Tensor:
    if not tile.any():
        return all_background(tile, predictor.label_manager.num_segmentation_heads)
    with hardware.autocast(prediction_precision(predictor.plans_manager.plans), tile.device):
        return stock().float()


def predict_scan(predictor: Any, network: Any, scan: Tensor, stock: Callable[[], Tensor]) -> Tensor:
    settings = read_settings(predictor.plans_manager.plans, "The model's plans.json")
    return method_named(network.method_name).predict(network, scan, settings, stock)

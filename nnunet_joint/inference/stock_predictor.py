"""What the hook adds to nnU-Net's own predictor when it runs one of our models on a CPU."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from nnunet_joint import hardware
from nnunet_joint.inference.tiles import all_background
from nnunet_joint.training.settings import prediction_precision


def predict_tile(predictor: Any, tile: Tensor, stock: Callable[[], Tensor]) -> Tensor:
    if not tile.any():
        return all_background(tile, predictor.label_manager.num_segmentation_heads)
    with hardware.autocast(prediction_precision(predictor.plans_manager.plans), tile.device):
        return stock().float()

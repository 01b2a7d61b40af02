"""The counts behind nnU-Net's pseudo Dice, for partial labels."""

import torch
from torch import Tensor

from nnunet_joint.losses.partial_labels import PartialLabels


def hard_counts(logits: Tensor, target: PartialLabels) -> tuple[Tensor, Tensor, Tensor]:
    """True positives, false positives and false negatives of each class, over the samples that show it singly."""
    classes = torch.arange(logits.shape[1], device=logits.device)[:, None]
    counted = (target.known & (target.set_sizes == 1))[:, :, None] & target.scored()
    predicted = (logits.flatten(2).max(1, keepdim=True).indices == classes) & counted
    true = (target.labels.flatten(1)[:, None] == classes) & counted
    hits = (predicted & true).sum((0, 2))
    return hits, predicted.sum((0, 2)) - hits, true.sum((0, 2)) - hits

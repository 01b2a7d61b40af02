"""The passes through the network that one batch needs, and the loss terms that they give."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn

from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.objectives import Objective, Terms
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.training.distributed import pooled, processes


def joint_risk(
    network: nn.Module,
    batch: Batch,
    objective: Objective,
    *,
    with_consistency: bool,
    autocast: Callable[[], AbstractContextManager[Any]],
) -> tuple[Terms, Pass]:
    """The loss terms of a deeply supervised network, and its pass on the batch.

    Only the network runs under `autocast`: sums over a patch overflow half precision.
    """
    count = len(batch)
    taught = batch.truth.lacks_tissue & batch.present[:, 1:].any(1) & with_consistency
    shared_only = batch.present[taught] & (torch.arange(batch.present.shape[1], device=taught.device) == 0)
    if objective.trains_shared_pass:
        data, present = torch.cat([batch.data, batch.data[taught]]), torch.cat([batch.present, shared_only])
        with autocast():
            both, features = network(data, present, with_features=True)
        features = [stage[:count] for stage in features]
        outputs, shared = [logits[:count] for logits in both], both[0][count:]
    else:
        # The teacher goes first, so that its activations are freed before the student's are kept. It has an autocast
        # of its own, as weights that were cast without gradients must not stay cached for the student.
        with torch.no_grad(), autocast():
            shared = network(batch.data[taught], shared_only)[0] if len(shared_only) else None
        with autocast():
            outputs, features = network(batch.data, batch.present, with_features=True)

    terms = deeply_supervised(outputs, batch.truth, objective)
    # The term is a mean over samples, of which other processes may have more or fewer.
    everywhere = pooled(taught.sum().float())
    if len(shared_only):
        for name, value in objective.consistency(outputs[0][taught], shared, batch.truth[taught]).items():
            terms[name] = value * (processes() * len(shared_only) / everywhere)
    return terms, Pass(outputs[0], features)


def deeply_supervised(outputs: Sequence[Tensor], truth: PartialLabels, objective: Objective) -> Terms:
    terms: Terms = {}
    for logits, weight in zip(outputs, supervision_weights(len(outputs)), strict=True):
        for name, value in objective.supervised(logits, truth.resized(logits.shape[2:]), pooled).items():
            terms[name] = terms.get(name, 0) + weight * value
    return terms


def supervision_weights(outputs: int) -> list[float]:
    """nnU-Net's: halved with each resolution, and for the coarsest just enough that DDP finds its head in use."""
    weights = [0.5**level for level in range(outputs - 1)] + [1e-6]
    return [weight / sum(weights) for weight in weights]

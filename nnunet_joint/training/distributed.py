"""What several training processes must agree on."""

from collections.abc import Sequence

import torch
from torch import Tensor, distributed


def average_gradients(parameters: Sequence[Tensor]) -> None:
    """Average over all processes. A parameter that was idle in every one keeps no gradient, and so stays as it is."""
    used = parameters[0].new_tensor([each.grad is not None for each in parameters])
    gradients = [torch.zeros_like(each) if each.grad is None else each.grad for each in parameters]
    joined = torch.cat([used, *(each.flatten() for each in gradients)])
    distributed.all_reduce(joined)
    used, *means = (joined / distributed.get_world_size()).split([len(used), *(each.numel() for each in gradients)])
    for parameter, gradient, mean, is_used in zip(parameters, gradients, means, used.tolist(), strict=True):
        parameter.grad = gradient.copy_(mean.view(gradient.shape)) if is_used else None

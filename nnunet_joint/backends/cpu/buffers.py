"""Memory for a prediction's largest arrays. Fresh from the system, clearing it costs a fifth of a large pass."""

import math
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

LEAST_VALUES = 2**25
"""Smaller arrays matter little, and the heap keeps most of them anyway."""

_free: list[Tensor] = []


def empty(shape: Sequence[int]) -> Tensor:
    """In float32. Outside training, a large one takes the memory of an earlier one of its size that nobody holds."""
    count = math.prod(shape)
    if count < LEAST_VALUES or not torch.is_inference_mode_enabled():
        return torch.empty(tuple(shape), dtype=torch.float32)
    _free[:] = [each for each in _free if len(each) == count]
    memory = _free.pop() if _free else torch.empty(count, dtype=torch.float32)
    # The result and all its views keep this array alive, and nothing else does.
    lent = np.asarray(memory)[:]
    weakref.finalize(lent, _free.append, memory)
    return torch.from_numpy(lent).view(tuple(shape))

"""nnU-Net's default resampling as three small matrix products, which is many times faster than its splines in 3D."""

from collections.abc import Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from nnunetv2.preprocessing.resampling.default_resampling import determine_do_sep_z_and_axis
from nnunetv2.utilities.plans_handling.plans_handler import ConfigurationManager
from scipy import ndimage

_DEFAULT = "resample_data_or_seg_to_shape"


class FastResampling:
    """Stands in for a configuration. Whatever else its plans name, and very thick slices, are left to nnU-Net."""

    def __init__(self, stock: ConfigurationManager) -> None:
        self._stock = stock

    def __getattr__(self, name: str) -> Any:
        if (
            name in ("resampling_fn_data", "resampling_fn_probabilities")
            and self._stock.configuration[name] == _DEFAULT
        ):
            return partial(self._resample, name)
        return getattr(self._stock, name)

    def _resample(
        self, name: str, data: np.ndarray, shape: Sequence[int], spacing: Sequence[float], target: Sequence[float]
    ) -> np.ndarray:
        options = self._stock.configuration[f"{name}_kwargs"]
        known = options.keys() == {"is_seg", "order", "order_z", "force_separate_z"} and not options["is_seg"]
        if not known or determine_do_sep_z_and_axis(options["force_separate_z"], spacing, target)[0]:
            return getattr(self._stock, name)(data, shape, spacing, target)
        return data if data.shape[1:] == tuple(shape) else _resize(data, shape, options["order"])


def _resize(data: np.ndarray, shape: Sequence[int], order: int) -> np.ndarray:
    """As scikit-image's `resize` of each channel, with the mode `edge` and no anti-aliasing."""
    first, second, third = (_weights(old, new, order) for old, new in zip(data.shape[1:], shape, strict=True))
    result = np.empty((len(data), *shape), np.float32)
    for channel, resized in zip(data, result, strict=True):
        voxels = torch.from_numpy(np.ascontiguousarray(channel, np.float32))
        planes = second @ (voxels @ third.T)
        np.clip((first @ planes.flatten(1)).view(*shape).numpy(), channel.min(), channel.max(), out=resized)
    return result


@lru_cache(32)
def _weights(old: int, new: int, order: int) -> torch.Tensor:
    """(new, old): what SciPy's interpolation makes of each single voxel."""
    columns = [ndimage.zoom(one, new / old, order=order, mode="nearest", grid_mode=True) for one in np.eye(old)]
    weights = np.stack(columns, 1)
    # A spline's far tail would be a denormal number, which is slow.
    return torch.from_numpy(np.where(np.abs(weights) > 1e-9, weights, 0)).float()

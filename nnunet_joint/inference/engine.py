"""Runs a model on a scan that is in memory."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnunet_joint.backends import prepare_for
from nnunet_joint.errors import InputError
from nnunet_joint.imaging.grid import Grid, resample
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.inference.preprocessor import JointPreprocessor
from nnunet_joint.inference.resampling import FastResampling
from nnunet_joint.inference.tiles import Tiling, predict_tiles
from nnunet_joint.methods.registry import method_named
from nnunet_joint.methods.settings import Settings, prediction_precision, read_settings
from nnunet_joint.support import hardware
from nnunet_joint.support.current_case import NAME

# Tiles of more voxels are most of a brain, so they overlap almost wholly and each mirroring sees nearly every voxel.
_LARGE_TILE = 10**6
# Each thread can afford the memory for a pass of its own.
_SMALL_TILE = 2**17


@dataclass(frozen=True, eq=False)
class Prediction:
    """`probabilities` are (class, *space) inside the scan's `canonical_box`. The methods give maps on its own grid."""

    scan: Scan
    probabilities: np.ndarray

    @cached_property
    def _likeliest(self) -> tuple[np.ndarray, np.ndarray]:
        """Its label and its probability. Class by class, which is many times faster than `argmax` across them."""
        highest = self.probabilities[0].copy("K")
        labels = np.zeros_like(highest, np.min_scalar_type(len(self.probabilities) - 1))
        for label, probability in enumerate(self.probabilities[1:], 1):
            np.copyto(labels, label, where=probability > highest)
            np.maximum(highest, probability, out=highest)
        return labels, highest

    def labels(self) -> np.ndarray:
        return self.on_grid(self._likeliest[0])

    def uncertainty(self) -> np.ndarray:
        """The probability that a voxel's label is wrong, in the model's own view."""
        return self.on_grid(1 - self._likeliest[1])

    def probability(self, label: int) -> np.ndarray:
        return self.on_grid(self.probabilities[label], outside=float(label == 0))

    def summed(self, table: Sequence[int]) -> "Prediction":
        """For coarser classes. The `table` has each class's new label."""
        if list(table) == list(range(len(table))):
            return self
        probabilities = np.zeros_like(self.probabilities[: max(table) + 1])
        for label, probability in zip(table, self.probabilities, strict=True):
            probabilities[label] += probability
        return Prediction(self.scan, probabilities)

    def onto(self, scan: Scan, matrix: np.ndarray) -> "Prediction":
        """For another scan of the head. The `matrix` leads from this one's millimetres to its."""
        own, target = self.scan.box_grid, scan.box_grid
        own = Grid(own.shape, matrix @ own.affine)
        probabilities = np.stack([resample(each, own, target) for each in self.probabilities])
        probabilities[0] += (1 - probabilities.sum(0)).clip(0)
        return Prediction(scan, probabilities)

    def on_grid(self, boxed: np.ndarray, outside: float = 0) -> np.ndarray:
        grid = self.scan.grid
        whole = np.empty(grid.shape, boxed.dtype, order="F")
        grid.to_canonical(whole)[self.scan.canonical_box] = boxed
        whole[~self.scan.brain] = outside
        return whole


class Engine:
    def __init__(self, folder: ModelFolder, device: str | None, *, fast: bool = False) -> None:
        self.device = find_device(device)
        if self.device.type == "cpu":
            hardware.tune_for_cpu()
        if self.device.type == "cuda":
            torch.backends.cudnn.benchmark = True
        self.model = model = folder.load()
        prepare_for(model.network.to(self.device), self.device)
        self.method = method_named(model.network.method_name)
        self.classes, self.precision = len(folder.dataset.joint.classes) + 1, prediction_precision(model.plans.plans)
        size = tuple(model.configuration.patch_size)
        on_cpu, is_large = self.device.type == "cpu", math.prod(size) > _LARGE_TILE
        in_turn, side_by_side = fast or (on_cpu and is_large), on_cpu and math.prod(size) <= _SMALL_TILE
        self.tiling = Tiling(size, model.mirror_axes, in_turn, fast, side_by_side, folder.dataset.mirrored)

    @property
    def settings(self) -> Settings:
        return read_settings(self.model.plans.plans, "The model's plans.json")

    @property
    def adaptation(self) -> str:
        """The settings that change a result although the weights are the same."""
        return self.method.at_prediction(self.settings)

    def predict(self, scan: Scan, name: str) -> Prediction:
        plans, configuration = self.model.plans, self.model.configuration
        data = self.preprocess(scan)
        NAME.set(name)
        logits = self.logits(data).numpy()
        # Back as nnU-Net's export does it. The scan's box is tight, so its cropping has removed nothing.
        shape = [side.stop - side.start for side in map(scan.canonical_box.__getitem__, plans.transpose_forward)]
        spacing_mm = [scan.grid.canonical_spacing_mm[axis] for axis in plans.transpose_forward]
        planned_mm = [spacing_mm[0], *configuration.spacing][-3:]
        resize = FastResampling(configuration).resampling_fn_probabilities
        probabilities = _softmax_(torch.as_tensor(resize(logits, shape, planned_mm, spacing_mm))).numpy()
        return Prediction(scan, probabilities.transpose(0, *(1 + axis for axis in plans.transpose_backward)))

    def preprocess(self, scan: Scan) -> Tensor:
        grid, box, model = scan.grid, scan.canonical_box, self.model
        data = np.zeros((max(scan.images) + 1, *(side.stop - side.start for side in box)), np.float32)
        for channel, voxels in scan.images.items():
            data[channel] = grid.to_canonical(voxels)[box]
        data, _, _ = JointPreprocessor(verbose=False).standardised(
            data, None, {"spacing": grid.canonical_spacing_mm}, model.plans, model.configuration, model.dataset_json
        )
        return torch.from_numpy(data)

    @torch.inference_mode()
    def logits(self, data: Tensor) -> Tensor:
        """Of a preprocessed scan: the mean of the folds."""
        first, *others = self.model.weights
        total = self._fold_logits(data, first)
        for weights in others:
            total += self._fold_logits(data, weights)
        if not total.sum().isfinite():
            raise InputError(
                f"{NAME.get()}: the network's output is not finite. "
                """Try nnUNetJoint_settings='{"precision": "fp32"}', or another checkpoint."""
            )
        return total.div_(len(self.model.weights))

    def _fold_logits(self, data: Tensor, weights: Mapping[str, Any]) -> Tensor:
        network, predict = self.model.network, partial(predict_tiles, self._forward, data, self.tiling, self.classes)
        network.load_state_dict(weights)
        return self.method.predict(network, data, self.settings, predict)

    def _forward(self, tile: Tensor) -> Tensor:
        with hardware.autocast(self.precision, self.device):
            return self.model.network(tile.to(self.device))


@torch.inference_mode()
def _softmax_(logits: Tensor) -> Tensor:
    """Over the first axis, in place."""
    logits.sub_(logits.amax(0)).exp_()
    return logits.div_(logits.sum(0))


def find_device(name: str | None) -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "cpu": True, "mps": torch.backends.mps.is_available()}
    name = name or next(kind for kind, present in available.items() if present)
    kind, _, index = name.partition(":")
    if not available.get(kind) or (index and not (index.isdecimal() and int(index) < torch.cuda.device_count())):
        usable = " or ".join(kind for kind, present in available.items() if present)
        raise InputError(f"This machine has no device {name!r:.40}. Choose {usable}.")
    return torch.device(name)

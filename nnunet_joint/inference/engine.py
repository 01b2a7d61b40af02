"""Runs a model on a scan that is in memory."""

from dataclasses import dataclass

import numpy as np
import torch
from nnunetv2.inference.export_prediction import convert_predicted_logits_to_segmentation_with_correct_shape

from nnunet_joint.errors import InputError
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.inference.current_case import NAME
from nnunet_joint.inference.model_folder import ModelFolder
from nnunet_joint.inference.preprocessor import JointPreprocessor
from nnunet_joint.networks.two_branches import FusedBranches
from nnunet_joint.training import hardware
from nnunet_joint.training.settings import read_settings


@dataclass(frozen=True, eq=False)
class Prediction:
    """`probabilities` are (class, *space) inside the scan's `canonical_box`. The methods give maps on its own grid."""

    scan: Scan
    probabilities: np.ndarray

    def labels(self) -> np.ndarray:
        return self.on_grid(self.probabilities.argmax(0).astype(np.min_scalar_type(len(self.probabilities) - 1)))

    def uncertainty(self) -> np.ndarray:
        """The probability that a voxel's label is wrong, in the model's own view."""
        return self.on_grid(1 - self.probabilities.max(0))

    def probability(self, label: int) -> np.ndarray:
        return self.on_grid(self.probabilities[label], outside=float(label == 0))

    def on_grid(self, boxed: np.ndarray, outside: float = 0) -> np.ndarray:
        grid = self.scan.grid
        whole = np.empty(grid.shape, boxed.dtype, order="F")
        grid.to_canonical(whole)[self.scan.canonical_box] = boxed
        whole[~self.scan.brain] = outside
        return whole


class Engine:
    def __init__(self, model: ModelFolder, device: str | None) -> None:
        self.device = find_device(device)
        if self.device.type == "cpu":
            hardware.tune_for_cpu()
        self.predictor = model.predictor(self.device)

    @property
    def adaptation(self) -> str:
        """The settings that change a result although the weights are the same."""
        meta = read_settings(self.predictor.plans_manager.plans, "The model's plans.json").meta
        adapts = any(isinstance(each, FusedBranches) for each in self.predictor.network.modules())
        return f"{meta.adaptation_steps} steps at {meta.adaptation_rate}" if adapts else "none"

    def predict(self, scan: Scan, name: str) -> Prediction:
        grid, box, predictor = scan.grid, scan.canonical_box, self.predictor
        data = np.zeros((max(scan.images) + 1, *(side.stop - side.start for side in box)), np.float32)
        for channel, voxels in scan.images.items():
            data[channel] = grid.to_canonical(voxels)[box]
        managers = predictor.plans_manager, predictor.configuration_manager
        data, _, properties = JointPreprocessor(verbose=False).run_case_npy(
            data, None, {"spacing": grid.canonical_spacing_mm}, *managers, predictor.dataset_json
        )
        NAME.set(name)
        logits = predictor.predict_logits_from_preprocessed_data(torch.from_numpy(data))
        _, probabilities = convert_predicted_logits_to_segmentation_with_correct_shape(
            logits, *managers, predictor.label_manager, properties, True, torch.get_num_threads()
        )
        return Prediction(scan, probabilities)


def find_device(name: str | None) -> torch.device:
    available = {"cuda": torch.cuda.is_available(), "cpu": True, "mps": torch.backends.mps.is_available()}
    name = name or next(kind for kind, present in available.items() if present)
    kind, _, index = name.partition(":")
    if not available.get(kind) or (index and not (index.isdecimal() and int(index) < torch.cuda.device_count())):
        usable = " or ".join(kind for kind, present in available.items() if present)
        raise InputError(f"This machine has no device {name!r:.40}. Choose {usable}.")
    return torch.device(name)

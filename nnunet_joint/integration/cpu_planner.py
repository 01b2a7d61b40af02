"""Plans that a laptop can train."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from nnunetv2.experiment_planning.experiment_planners.default_experiment_planner import ExperimentPlanner
from nnunetv2.preprocessing.resampling.resample_torch import resample_torch_fornnunet

from nnunet_joint.methods.settings import FORMAT_VERSION

# By the number of axes: the edge of an isotropic patch in voxels, and the patches in a batch.
_PATCH_EDGE = {2: 96, 3: 48}
_BATCH_SIZE = {2: 16, 3: 4}


class JointPlannerCPU(ExperimentPlanner):
    """nnU-Net's plain U-Net, half as wide and with fewer convolutions, on small patches."""

    # nnU-Net's SGD needs many more steps than a CPU can afford.
    settings: ClassVar[dict[str, Any]] = {"optimiser": "muon"}

    def __init__(
        self,
        dataset_name_or_id: str | int,
        gpu_memory_target_in_gb: float = 8,
        preprocessor_name: str = "DefaultPreprocessor",
        plans_name: str = "nnUNetJointCPUPlans",
        overwrite_target_spacing: Sequence[float] | None = None,
        suppress_transpose: bool = False,
    ) -> None:
        super().__init__(
            dataset_name_or_id,
            gpu_memory_target_in_gb,
            preprocessor_name,
            plans_name,
            overwrite_target_spacing,
            suppress_transpose,
        )
        self.UNet_base_num_features = 16
        self.UNet_max_features_2d = self.UNet_max_features_3d = 128
        self.UNet_blocks_per_stage_encoder = (1,) + (2,) * 13
        self.UNet_blocks_per_stage_decoder = (1,) * 13

    def patch_size(self, spacing: Sequence[float], median_shape: Sequence[int]) -> Any:
        edge_mm = _PATCH_EDGE[len(spacing)] * np.prod(spacing) ** (1 / len(spacing))
        return np.minimum(np.round(edge_mm / np.array(spacing)), median_shape).astype(int)

    def get_plans_for_configuration(
        self,
        spacing: Sequence[float],
        median_shape: Sequence[int],
        data_identifier: str,
        approximate_n_voxels_dataset: float,
        _cache: dict[str, Any],
    ) -> dict[str, Any]:
        axes = len(spacing)
        # nnU-Net starts from a patch the size of the median scan, so show it a small scan.
        patch = self.patch_size(spacing, median_shape)
        plan = super().get_plans_for_configuration(
            spacing, patch, data_identifier, approximate_n_voxels_dataset, _cache
        )
        plan["median_image_size_in_voxels"] = median_shape
        plan["batch_size"] = _BATCH_SIZE[axes]
        # Instance normalisation removes a bias at once.
        plan["architecture"]["arch_kwargs"]["conv_bias"] = False
        return plan

    def determine_segmentation_softmax_export_fn(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        """The same linear interpolation as nnU-Net's default, several times faster."""
        return resample_torch_fornnunet, {"is_seg": False, "force_separate_z": None}

    def save_plans(self, plans: dict[str, Any]) -> None:
        plans["joint"] = {"version": FORMAT_VERSION, **self.settings}
        super().save_plans(plans)

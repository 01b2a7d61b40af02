"""Plans for the starter model's network, which start from its weights."""

from collections.abc import Sequence
from typing import Any, ClassVar

from nnunetv2.preprocessing.resampling.resample_torch import resample_torch_fornnunet

from nnunet_joint.integration.cpu_planner import JointPlannerCPU

_SPACING_MM = 2.0


class JointPlannerStarter(JointPlannerCPU):
    """The network is the same for every dataset, as the weights must fit it."""

    settings: ClassVar[dict[str, Any]] = {"optimiser": "muon", "start_from": "starter"}

    def __init__(
        self,
        dataset_name_or_id: str | int,
        gpu_memory_target_in_gb: float = 8,
        preprocessor_name: str = "DefaultPreprocessor",
        plans_name: str = "nnUNetJointStarterPlans",
        overwrite_target_spacing: Sequence[float] | None = None,
        suppress_transpose: bool = True,
    ) -> None:
        spacing_mm = overwrite_target_spacing or [_SPACING_MM] * 3
        super().__init__(
            dataset_name_or_id, gpu_memory_target_in_gb, preprocessor_name, plans_name, spacing_mm, suppress_transpose
        )

    def patch_size(self, spacing: Sequence[float], median_shape: Sequence[int]) -> Any:
        return super().patch_size(spacing, [2**16] * len(spacing))

    def determine_resampling(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any], Any, dict[str, Any]]:
        """Linear across thick slices too. Labels by their majority: nnU-Net's default leaves 0 where three meet."""
        of_images, options, *_ = super().determine_resampling(*args, **kwargs)
        together = {"force_separate_z": False}
        return of_images, options | together | {"order": 1}, resample_torch_fornnunet, together | {"is_seg": True}

    def determine_segmentation_softmax_export_fn(self, *args: Any, **kwargs: Any) -> tuple[Any, dict[str, Any]]:
        return resample_torch_fornnunet, {"is_seg": False, "force_separate_z": False}

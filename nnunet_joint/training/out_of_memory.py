"""Makes a run fit its device's memory before the first step, and not halfway through."""

import gc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch

from nnunet_joint.errors import InputError
from nnunet_joint.networks.backbone import backbone
from nnunet_joint.support import distributed

# nnU-Net's planner counts so many values in a batch of two for each gigabyte.
_VALUES_PER_GB = 560e6 / 8


@dataclass(frozen=True)
class Saving:
    """Whether stages are recomputed, and in how many `parts` a step takes its batch."""

    recomputes: bool = False
    parts: int = 1

    def __str__(self) -> str:
        return "Stages are recomputed" + f", and each batch is taken in {self.parts} parts" * (self.parts > 1)


def fit(try_step: Callable[[Saving], None], batch_size: int, device: torch.device) -> Saving | None:
    """The least saving under which the step has room in every process. A part keeps a control and a patient."""
    for saving in _savings(batch_size):
        try:
            with distributed.alone():
                try_step(saving)
            has_room = True
        except (MemoryError, RuntimeError) as error:
            if not (isinstance(error, MemoryError | torch.OutOfMemoryError) or "can't allocate memory" in str(error)):
                raise
            has_room = False
        gc.collect()
        torch.cuda.empty_cache()
        if not distributed.in_any_process(not has_room, device):
            return saving
    return None


def _savings(batch_size: int) -> Iterator[Saving]:
    yield Saving()
    yield from (Saving(True, parts) for parts in range(1, max(1, batch_size // 2) + 1) if batch_size % parts == 0)


def make_demanding(loaded: dict[str, Any], lesions: tuple[int, ...]) -> dict[str, Any]:
    """The loader's batch with every modality, and with a lesion in each patch as if it had been pasted."""
    loaded["present"][:] = True
    if lesions:
        middle = [slice(size // 2, size // 2 + 2) for size in loaded["target"].shape[1:]]
        loaded["target"][(slice(None), *middle)] = lesions[0]
    return loaded


def too_large(trainer: Any, factor: float) -> InputError:
    """Names the planning command for a patch that needs `factor` times less."""
    configuration, plans = trainer.configuration_manager, trainer.plans_manager.plans
    with torch.device("meta"):
        network = backbone(
            configuration, trainer.num_input_channels, trainer.label_manager.num_segmentation_heads, False
        )
    gigabytes = network.compute_conv_feature_map_size(configuration.patch_size) / _VALUES_PER_GB
    if trainer.device.type == "cuda":
        gigabytes = min(gigabytes, torch.cuda.get_device_properties(trainer.device).total_memory / 2**30)
    target = math.floor(100 * gigabytes / factor) / 100
    name, number = f"{plans['plans_name']}Small", int(plans["dataset_name"][7:10])
    return InputError(
        f"{type(trainer).__name__} does not fit the memory of {trainer.device} with {plans['plans_name']}, even if it "
        f"recomputes. Plan a smaller patch, and then train with -p {name}:\n"
        f"nnUNetv2_plan_and_preprocess -d {number} -c {trainer.configuration_name} "
        f"-gpu_memory_target {max(target, 0.01):g} -overwrite_plans_name {name}"
    )

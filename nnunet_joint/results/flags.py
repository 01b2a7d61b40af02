"""Signs that a result may be wrong. They direct attention, and none is a diagnosis."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.imaging.formats import Volume
from nnunet_joint.imaging.harmonise import Harmonised
from nnunet_joint.imaging.scan import Scan
from nnunet_joint.results.records import Flag

# Millilitres, far to both sides of what adults have.
_PLAUSIBLE_ML = {
    "grey_matter": (300, 1000),
    "white_matter": (220, 800),
    "basal_ganglia": (15, 90),
    "ventricles": (4, 200),
    "cerebellum": (70, 230),
    "brainstem": (12, 55),
}
_PLAUSIBLE_BRAIN_ML = (700, 2200)
_MOST_LESION = 0.25
_THICKEST_MM = 3.0
# 14 pairs of BraTS scans of one patient had 0.37 or more, and 14 pairs of two patients 0.22 or less.
_LEAST_SHARPNESS = 0.28
_MOST_UNCERTAINTY = 0.15
# The brainstem leaves a scan through less than this.
_LARGEST_CUT_MM2 = 2000


def input_flags(volumes: Mapping[int, Volume], prepared: Harmonised, channels: Sequence[str]) -> Iterator[Flag]:
    for channel, motion in prepared.motions.items():
        if motion.sharpness < _LEAST_SHARPNESS:
            text = f"The {channels[channel]} matches the {channels[0]} poorly. Check that both show this patient."
            yield Flag("poor registration", text)
    if _largest_cut_mm2(prepared.scan) > _LARGEST_CUT_MM2:
        yield Flag("incomplete brain", f"The brain runs over the edge of the {channels[0]}, so volumes are too small.")
    thickness = {channels[channel]: volumes[channel].grid.spacing_mm.max() for channel in prepared.scan.images}
    if thick := [f"{name} {mm:.2g} mm" for name, mm in thickness.items() if mm > _THICKEST_MM + 0.01]:
        yield Flag("thick slices", f"{', '.join(thick)}. Thin structures are unreliable.")
    if missing := [name for name in channels if name not in thickness]:
        yield Flag("missing modalities", f"No {', '.join(missing)}. Lesions are found less well.")


def result_flags(
    volumes_ml: Mapping[str, float], uncertainty: float, scan: Scan, dataset: JointDataset
) -> Iterator[Flag]:
    brain_ml = np.count_nonzero(scan.brain) * scan.grid.voxel_ml
    measured = {"brain": brain_ml, **volumes_ml}
    limits = _PLAUSIBLE_ML | ({} if dataset.has_skull else {"brain": _PLAUSIBLE_BRAIN_ML})
    odd = [
        f"{name.replace('_', ' ')} {measured[name]:.0f} ml (expected {low} to {high})"
        for name, (low, high) in limits.items()
        if name in measured and not low <= measured[name] <= high
    ]
    lesion_ml = sum(volumes_ml[name] for name, task in dataset.joint.classes.items() if task == "lesion")
    if lesion_ml > _MOST_LESION * brain_ml:
        odd.append(f"lesions fill {lesion_ml / brain_ml:.0%} of the brain")
    if odd:
        yield Flag("implausible volumes", f"{'; '.join(odd).capitalize()}.")
    if uncertainty > _MOST_UNCERTAINTY:
        yield Flag("high uncertainty", f"The model expects {uncertainty:.0%} of its labels to be wrong.")


def _largest_cut_mm2(scan: Scan) -> float:
    spacing = scan.grid.spacing_mm
    return max(
        np.count_nonzero(np.moveaxis(scan.brain, axis, 0)[side]) * spacing.prod() / spacing[axis]
        for axis in range(3)
        for side in (0, -1)
    )

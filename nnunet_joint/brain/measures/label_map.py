"""All that is measured on one label map."""

import cc3d
import numpy as np

from nnunet_joint.brain.measures.cavity import cavity_of
from nnunet_joint.brain.measures.lesions import measure_lesions
from nnunet_joint.brain.measures.midline import midline_shift_mm
from nnunet_joint.brain.sides import paired_classes
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.domain.findings import Measures
from nnunet_joint.geometry.grid import Grid


def measure_labels(
    labels: np.ndarray, mask: np.ndarray, grid: Grid, dataset: JointDataset, min_lesion_ml: float
) -> Measures:
    """`mask` is the brain. Arrays are transposed below, as files hold their first axis adjacent in memory."""
    counts = np.bincount(labels.T[labels.T != 0], minlength=len(dataset.labels))
    volumes_ml = dataset.volumes_ml(counts.tolist(), grid.voxel_ml)
    is_lesion = np.isin(np.arange(len(dataset.labels)), dataset.labels_of("lesion"))
    _, lesion_count = cc3d.connected_components(is_lesion[labels.T], return_N=True)
    sides = {name: (volumes_ml[left], volumes_ml[right]) for name, (left, right) in paired_classes(dataset).items()}
    cavity = cavity_of(mask, labels, grid, dataset)
    shift_mm = midline_shift_mm(labels, grid, cavity, dataset)
    return Measures(
        volumes_ml=volumes_ml,
        lesion_count=int(lesion_count),
        lesions=tuple(measure_lesions(labels, grid, cavity, dataset, min_lesion_ml)),
        intracranial_ml=cavity.volume_ml,
        asymmetry={name: 2 * (left - right) / (left + right) for name, (left, right) in sides.items() if left + right},
        midline_shift_mm=None if shift_mm is None else abs(shift_mm),
        midline_shift_to=("right" if shift_mm > 0 else "left") if shift_mm else None,
    )

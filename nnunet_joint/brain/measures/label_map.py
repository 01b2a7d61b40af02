"""All that is measured on one label map."""

from dataclasses import replace

import cc3d
import numpy as np

from nnunet_joint.brain.measures.cavity import cavity_of
from nnunet_joint.brain.measures.lesions import find_lesions
from nnunet_joint.brain.measures.midline import midline_shift_mm
from nnunet_joint.brain.sides import paired_classes
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.results.records import Record


def measured(record: Record, labels: np.ndarray, scan: Scan, dataset: JointDataset) -> Record:
    """The record with the measures of these labels, under its own `min_lesion_ml`."""
    grid, counts = scan.grid, np.bincount(labels.T[labels.T != 0], minlength=len(dataset.labels))
    volumes_ml = dataset.volumes_ml(counts.tolist(), grid.voxel_ml)
    sides = {name: (volumes_ml[left], volumes_ml[right]) for name, (left, right) in paired_classes(dataset).items()}
    cavity = cavity_of(scan.mask, labels, grid, dataset)
    shift_mm = midline_shift_mm(labels, grid, cavity, dataset)
    is_lesion = np.isin(np.arange(len(dataset.labels)), dataset.labels_of("lesion"))
    return replace(
        record,
        volumes_ml=volumes_ml,
        lesion_count=int(cc3d.connected_components(is_lesion[labels.T], return_N=True)[1]),
        lesions=tuple(find_lesions(labels, grid, cavity, dataset, record.min_lesion_ml or 0)),
        intracranial_ml=cavity.volume_ml,
        asymmetry={name: 2 * (left - right) / (left + right) for name, (left, right) in sides.items() if left + right},
        midline_shift_mm=None if shift_mm is None else abs(shift_mm),
        midline_shift_to=("right" if shift_mm > 0 else "left") if shift_mm else None,
    )

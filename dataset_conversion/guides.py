"""What stands in for the scan of a case that has only labels."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from dataset_conversion.layout import Labelling
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.geometry.masks import bounding_box, filled
from nnunet_joint.geometry.volume import Volume

_SCALE = 1000
# Clefts of up to about twice this width belong to the brain, as under a mask that a program has made.
_CLOSING_MM = 3.0


def tissue_guide(given: Volume, labelling: Labelling) -> Volume:
    """A stripped T1 without noise, at the map's own resolution. Training paints every contrast from it."""
    from nnunet_joint.brain.painting.contrasts import guide_of  # It imports PyTorch.

    tissues = labelling.painted_as or labelling.classes
    table = np.full(int(given.voxels.max().round()) + 1, OUTSIDE, np.int16)
    for number, values in enumerate(tissues.values(), 1):
        table[[value for value in values if value < len(table)]] = number
    numbered = table[np.rint(given.voxels).astype(int)]
    box = bounding_box(numbered > 0)
    inside = numbered[box] > 0
    nearness = ndimage.gaussian_filter(inside.astype(np.float32), _CLOSING_MM / given.grid.spacing_mm, mode="constant")
    labels = np.where(filled(inside | (nearness > 0.5)), numbered[box].clip(0), OUTSIDE)
    voxels = np.zeros(numbered.shape, np.float32)
    voxels[box] = np.rint(_SCALE * guide_of(labels, list(tissues)))
    return replace(given, voxels=voxels)


def lesion_guide(labels: Volume) -> Volume:
    """Only the shapes count. It fills the grid but for its edge, as a smaller one would shrink the planned patch."""
    inner = np.ones(np.subtract(labels.grid.shape, 2).clip(0), np.float32)
    return replace(labels, voxels=np.pad(inner, 1) + (labels.voxels > 0))

"""A picture of each scored case, as a figure alone can hide what went wrong."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from benchmarks.shared.scores import CLASSES, lesion_mask
from nnunet_joint.geometry.scan import Scan
from nnunet_joint.reports.slices import draw_slices


def draw_maps(path: Path, scan: Scan, maps: Mapping[str, np.ndarray], channel: int = 0) -> None:
    """Each map over the scan, in three planes through the first map's lesions."""
    first, *_ = maps.values()
    draw_slices(path, scan.images[channel], maps, scan.grid, CLASSES, lesion_mask(first))

"""A case's scans, made ready for a network."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import from_matvec

from nnunet_joint.domain.findings import Flag
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.rotations import tilt_degrees
from nnunet_joint.geometry.scan import Scan

_FINEST_MM = 1.0


@dataclass(frozen=True, eq=False)
class Preparation:
    """
    Attributes:
        scan: On the grid of its lead.
        done: In words.
        rotation: If the head lies askew on that grid, the axes of a better one.
    """

    scan: Scan
    done: tuple[str, ...]
    flags: tuple[Flag, ...]
    rotation: np.ndarray | None

    @property
    def tilt_degrees(self) -> float:
        return 0 if self.rotation is None else tilt_degrees(self.scan.grid, self.rotation)

    @property
    def turn(self) -> np.ndarray:
        """From the straightened scan's millimetres to the scan's own."""
        return from_matvec(np.eye(3) if self.rotation is None else self.rotation)

    def straightened(self) -> Scan:
        """The scan as the network should see it."""
        if self.rotation is None:
            return self.scan
        scan, turn = self.scan, self.turn
        grid = Grid(scan.grid.shape, np.linalg.solve(turn, scan.grid.affine))
        if tilt_degrees(grid, np.eye(3)) < 1:  # Only the header was wrong.
            return replace(scan, grid=grid)
        spacing_mm = max(_FINEST_MM, float(grid.spacing_mm.min()))
        upright = grid.around(scan.mask, spacing_mm, 4 * spacing_mm)
        cover = resample(scan.mask.astype(np.float32), grid, upright)
        brain = cover >= 0.5
        images = {
            c: resample(image, grid, upright, cubic=True) * brain / cover.clip(0.5) for c, image in scan.images.items()
        }
        return Scan(images, brain, upright)

"""What a stripped scan's voxels show, whatever its name and header say. A measure is NaN where it has no voxels."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull

from nnunet_joint.brain.preparation.template import Fit
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.scan import Scan

_SPACING_MM = 2.5
_BIAS_MM = 15.0
_BEHIND_MM = 10.0


@dataclass(frozen=True, eq=False)
class Appearance:
    scan: Scan
    fit: Fit

    @cached_property
    def _grid(self) -> Grid:
        return self.scan.grid.around(self.scan.mask, _SPACING_MM, _SPACING_MM)

    @cached_property
    def _brain(self) -> np.ndarray:
        return resample(self.scan.mask, self.scan.grid, self._grid, labels=True)

    @cached_property
    def _inside(self) -> np.ndarray:
        return ndimage.binary_erosion(self._brain)

    @cached_property
    def _shares(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Of white matter, grey matter and fluid, as the template expects them in the voxels `_inside`."""
        white, grey = (self.fit.expected(kind, self._grid)[self._inside] for kind in ("wm", "gm"))
        deep = ndimage.binary_erosion(self._brain, iterations=8)[self._inside]
        return white, grey, (1 - white - grey) * deep

    @cached_property
    def _evened(self) -> dict[int, np.ndarray]:
        """Each image in the voxels `_inside`, without its bias, and with the white matter at 1."""
        result = {}
        for channel, image in self.scan.images.items():
            voxels = resample(image, self.scan.grid, self._grid)
            seen = self._inside & (voxels != 0)
            # A scan may have been z-scored.
            voxels = voxels - min(np.percentile(voxels[seen], 0.5), 0)
            level = np.median(voxels[seen])
            local, weight = (
                ndimage.gaussian_filter(each * seen, _BIAS_MM / _SPACING_MM, truncate=2)[self._inside]
                for each in (voxels.clip(0.6 * level, 1.4 * level), np.float32(1))
            )
            evened = np.where(seen[self._inside], voxels[self._inside] * weight / local.clip(1e-30), np.nan)
            result[channel] = evened / _median(evened[self._shares[0] > 0.9])
        return result

    def grey_over_white(self, channel: int) -> float:
        """How often the grey matter is the brighter one: from 0 on a T1 to 1 on a T2 or FLAIR. Fluid is left out."""
        voxels, (white, grey, _) = self._evened[channel], self._shares
        tissue = (voxels > 0.75) & (voxels < 1.5)
        whites, greys = np.sort(voxels[tissue & (white > 0.9)]), voxels[tissue & (grey > 0.7)]
        ranks = np.searchsorted(whites, greys, "left") + np.searchsorted(whites, greys, "right")
        return float(ranks.mean() / (2 * len(whites))) if len(whites) and len(greys) else math.nan

    def fluid_over_white(self, channel: int) -> float:
        """How bright the ventricles are."""
        return _median(self._evened[channel][self._shares[2] > 0.8])

    def enhancement(self, channel: int, other: int) -> float:
        """How much further `channel` rises above `other`, where it does so most, than the other way round."""
        one, two = self._evened[channel], self._evened[other]
        above, below = (
            np.nanpercentile(np.maximum(a, 1) - np.maximum(b, 1), 99.7) for a, b in ((one, two), (two, one))
        )
        return float(above - below)

    def flattest_side(self) -> tuple[float, float]:
        """The area in mm² of the side that looks most like a cut, and its share of the area 10 mm further in."""
        if not self._inside.any():
            return 0, 0
        points = self._grid.positions(self._brain)
        hull = ConvexHull(self._grid.positions(self._brain & ~self._inside))
        corners = hull.points[hull.simplices]
        areas = np.linalg.norm(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]), axis=1)
        sides = []
        for *normal, offset in hull.equations[np.argsort(-areas)[:60]]:
            depths = -(points @ normal + offset) + 0.01
            outer, inner = (int(np.sum((depths >= at) & (depths < at + 2 * _SPACING_MM))) for at in (0, _BEHIND_MM))
            sides.append((outer * _SPACING_MM**2 / 2, outer / max(inner, 1)))
        return max(sides, key=lambda side: side[0] * side[1])


def _median(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.median(known)) if known.size else math.nan

"""What has changed between two visits, in the part of the brain that both cover."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from nnunet_joint.brain.measures.cavity import cavity_of
from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.pieces import Piece, pieces_of
from nnunet_joint.geometry.grid import Grid, resample
from nnunet_joint.geometry.registration import register
from nnunet_joint.geometry.volume import Volume
from nnunet_joint.results.snapshot import IN_ALL_SCANS, IN_SOME_SCANS, OUTSIDE, Snapshot

INTRACRANIAL = "intracranial"

NOISE_ML, NOISE_SHARE = 0.05, 0.2
"""A lesion is stable unless it changes by more than so much, and so much of its larger volume besides."""

# From this size on, the labels alone decide. A smaller change must also show in the scans, by so many times the
# usual difference between them.
_SURE_ML, _LEAST_EVIDENCE = 2.0, 2.0
_NEAR_MM, _SPACING_MM = 2.0, 2.0
_LEAST_LIKENESS = 0.45
_MANY_VOXELS = 2**20


@dataclass(frozen=True)
class LesionChange:
    """Lesions that touch once the visits are registered, by their numbers in each. Specks have numbers too."""

    status: str
    before: tuple[int, ...]
    after: tuple[int, ...]
    before_ml: float
    after_ml: float


@dataclass(frozen=True)
class Comparison:
    """`matrix` leads from the earlier visit's millimetres to the later one's, row by row."""

    before_ml: Mapping[str, float] = field(default_factory=dict)
    after_ml: Mapping[str, float] = field(default_factory=dict)
    lesions: tuple[LesionChange, ...] = ()
    matrix: tuple[float, ...] = ()
    covered: float = 0


@dataclass(frozen=True, eq=False)
class LabelledVisit:
    labels: np.ndarray
    grid: Grid
    snapshot: Snapshot

    def covers(self, points: np.ndarray) -> np.ndarray:
        """Whether all its scans reach these places."""
        indices = apply_affine(np.linalg.inv(self.grid.affine), points)
        is_inside = ((indices > -0.5) & (indices < np.subtract(self.grid.shape, 0.5))).all(1)
        if not self._is_partly_seen:
            return is_inside
        indices = apply_affine(np.linalg.inv(self.snapshot.grid.affine), points).T
        return is_inside & (ndimage.map_coordinates(self.snapshot.cover, indices, order=0) != IN_SOME_SCANS)

    @cached_property
    def _is_partly_seen(self) -> bool:
        return bool((self.snapshot.cover == IN_SOME_SCANS).any())

    def volume(self, modality: str) -> Volume:
        shown = self.snapshot.images[modality].clip(1) * (self.snapshot.cover != OUTSIDE)
        return Volume(shown.astype(np.float32), self.snapshot.grid, Path())


@dataclass(frozen=True, eq=False)
class _Side:
    """One visit of a pair. The matrix leads from its millimetres to the other's."""

    own: LabelledVisit
    other: LabelledVisit
    to_other: np.ndarray

    def is_shared(self, points: np.ndarray) -> np.ndarray:
        return self.own.covers(points) & self.other.covers(apply_affine(self.to_other, points))

    def volumes_ml(self, dataset: JointDataset) -> tuple[dict[str, float], float]:
        """In the shared part, and the share of the cavity that this is."""
        grid, snapshot = self.own.grid, self.own.snapshot
        labels = self.own.labels.T
        flat = np.flatnonzero(labels)
        counts = np.zeros(len(dataset.labels), int)
        for part in np.array_split(flat, 1 + len(flat) // _MANY_VOXELS):
            indices = np.unravel_index(part, labels.shape)
            is_shared = self.is_shared(apply_affine(grid.affine, np.transpose(indices[::-1])))
            counts += np.bincount(labels[indices][is_shared], minlength=len(counts))
        volumes = dataset.volumes_ml(counts.tolist(), grid.voxel_ml)
        cavity = cavity_of(snapshot.cover != OUTSIDE, snapshot.labels, snapshot.grid, dataset)
        share = float(self.is_shared(cavity.grid.positions(cavity.mask)).mean())
        return volumes | {INTRACRANIAL: share * cavity.volume_ml}, share

    def lesions(self, dataset: JointDataset) -> dict[int, Piece]:
        """By number, with the places of their shared voxels in millimetres."""
        found = {}
        for number, piece in enumerate(pieces_of(self.own.labels, self.own.grid, dataset), 1):
            points = apply_affine(self.own.grid.affine, piece.voxels)
            if (is_shared := self.is_shared(points)).any():
                found[number] = Piece(piece.kind, points[is_shared])
        return found


def compare(
    earlier: LabelledVisit, later: LabelledVisit, dataset: JointDataset, matrix: np.ndarray | None = None
) -> Comparison:
    """`matrix` is that of an earlier comparison of the same pictures, which need not be registered again.

    Raises:
        InputError: The two do not show one head. It gives the cause alone.
    """
    shared = [name for name in later.snapshot.images if name in earlier.snapshot.images]
    is_one_head = True
    if matrix is None:
        fixed, moving = (each.volume(next(iter(shared or each.snapshot.images))) for each in (later, earlier))
        motion = register(fixed, fixed.voxels != 0, {0: moving})[0]
        matrix, is_one_head = motion.matrix, motion.is_sharp
    scans = [_Aligned.of(earlier, later, name, matrix) for name in shared]
    if scans:
        is_one_head = scans[0].likeness() >= _LEAST_LIKENESS
    if not is_one_head:
        raise InputError("they do not register, so they may show two people")
    sides = _Side(earlier, later, matrix), _Side(later, earlier, np.linalg.inv(matrix))
    (before_ml, before_share), (after_ml, after_share) = (side.volumes_ml(dataset) for side in sides)
    before, after = (side.lesions(dataset) for side in sides)
    before = {number: Piece(piece.kind, apply_affine(matrix, piece.voxels)) for number, piece in before.items()}
    return Comparison(
        before_ml=before_ml,
        after_ml=after_ml,
        lesions=tuple(_follow_lesions(before, after, earlier.grid, later.grid, scans)),
        matrix=tuple(matrix.ravel().tolist()),
        covered=min(before_share, after_share),
    )


@dataclass(frozen=True, eq=False)
class _Aligned:
    """One modality of both visits on a coarse grid in the later one's millimetres, and the brain that both show."""

    before: np.ndarray
    after: np.ndarray
    brain: np.ndarray
    grid: Grid

    @classmethod
    def of(cls, earlier: LabelledVisit, later: LabelledVisit, modality: str, matrix: np.ndarray) -> "_Aligned":
        grid = later.snapshot.grid.around(later.snapshot.cover != OUTSIDE, _SPACING_MM, _SPACING_MM)
        images = []
        brain = np.ones(grid.shape, bool)
        for snapshot, move in ((earlier.snapshot, matrix), (later.snapshot, np.eye(4))):
            own = Grid(snapshot.grid.shape, move @ snapshot.grid.affine)
            images.append(resample(snapshot.images[modality].astype(np.float32), own, grid))
            brain &= resample(snapshot.cover, own, grid, labels=True) == IN_ALL_SCANS
        return cls(images[0], images[1], brain, grid)

    @cached_property
    def _details(self) -> np.ndarray:
        """(visit, *space): each image against its surroundings, which takes its scanner's bias out."""
        weight = ndimage.gaussian_filter(self.brain.astype(np.float32), 12 / _SPACING_MM, truncate=2).clip(1e-3)
        details = []
        for image in (self.before, self.after):
            local = ndimage.gaussian_filter(image * self.brain, 12 / _SPACING_MM, truncate=2) / weight
            detail = ndimage.gaussian_filter((image / local.clip(1) - 1) * self.brain, 0.5)
            details.append(detail / max(float(detail[self.brain].std()), 1e-6))
        return np.stack(details)

    def likeness(self) -> float:
        """The correlation of what is a few millimetres wide, as gyri are. Any two heads share what is wider."""
        if np.count_nonzero(core := ndimage.binary_erosion(self.brain, iterations=3)) < 2:
            return 0
        fine = [(each - ndimage.gaussian_filter(each, 4 / _SPACING_MM))[core] for each in self._details]
        return float(fine[0] @ fine[1] / max(np.linalg.norm(fine[0]) * np.linalg.norm(fine[1]), 1e-9))

    @cached_property
    def _difference(self) -> np.ndarray:
        """In units of its own robust standard deviation."""
        difference = self._details[1] - self._details[0]
        return difference / max(1.48 * float(np.median(np.abs(difference[self.brain]))), 0.05)

    def evidence(self, points: np.ndarray) -> float:
        indices = apply_affine(np.linalg.inv(self.grid.affine), points).T
        return abs(float(ndimage.map_coordinates(self._difference, indices, order=1).mean()))


def _follow_lesions(
    before: Mapping[int, Piece], after: Mapping[int, Piece], earlier: Grid, later: Grid, scans: Sequence[_Aligned]
) -> Iterator[LesionChange]:
    reach_mm = max(_NEAR_MM, *(np.linalg.norm(each.spacing_mm) / 2 for each in (earlier, later)))
    for old, new in _match_lesions(before, after, reach_mm):
        places = [
            np.concatenate([np.empty((0, 3)), *(pieces[number].voxels for number in numbers)])
            for pieces, numbers in ((before, old), (after, new))
        ]
        before_ml, after_ml = len(places[0]) * earlier.voxel_ml, len(places[1]) * later.voxel_ml
        change_ml = abs(after_ml - before_ml)
        has_changed = change_ml > NOISE_ML + NOISE_SHARE * max(before_ml, after_ml)
        if has_changed and scans and change_ml < _SURE_ML:
            smaller, larger = places if after_ml > before_ml else places[::-1]
            if len(smaller):
                gaps_mm = KDTree(smaller).query(larger)[0]
                larger = larger[gaps_mm >= np.quantile(gaps_mm, 1 - change_ml / max(before_ml, after_ml))]
            has_changed = max(each.evidence(larger) for each in scans) > _LEAST_EVIDENCE
        if not has_changed:
            status = "stable"
        elif not old:
            status = "new"
        elif not new:
            status = "gone"
        else:
            status = "grown" if after_ml > before_ml else "shrunk"
        yield LesionChange(status, old, new, before_ml, after_ml)


def _match_lesions(
    before: Mapping[int, Piece], after: Mapping[int, Piece], reach_mm: float
) -> Iterator[tuple[tuple[int, ...], tuple[int, ...]]]:
    """Groups of one kind that come within reach of each other, so that lesions may merge and split."""
    nodes = [*((0, number) for number in before), *((1, number) for number in after)]
    places = {node: index for index, node in enumerate(nodes)}
    links = sparse.lil_array((len(nodes), len(nodes)), dtype=bool)
    for kind in {piece.kind for piece in before.values()}:
        old = {number: piece.voxels for number, piece in before.items() if piece.kind == kind}
        tree = KDTree(np.concatenate(list(old.values())))
        owners = np.repeat(list(old), [len(each) for each in old.values()])
        for number, piece in after.items():
            if piece.kind == kind:
                gaps_mm, nearest = tree.query(piece.voxels, distance_upper_bound=reach_mm)
                for owner in np.unique(owners[nearest[np.isfinite(gaps_mm)]]):
                    links[places[0, owner], places[1, number]] = True
    count, groups = sparse.csgraph.connected_components(links, directed=False) if nodes else (0, ())
    for group in range(count):
        members = [nodes[index] for index in np.flatnonzero(groups == group)]
        yield tuple(n for visit, n in members if not visit), tuple(n for visit, n in members if visit)

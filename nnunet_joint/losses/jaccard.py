"""The probabilistic Jaccard distance."""

import torch
from torch import Tensor


def jaccard_distance(u: Tensor, v: Tensor, *, weights: Tensor, pool_batch: bool = False) -> Tensor:
    """Probabilistic multi-class Jaccard distance (Dorent et al. 2021, eq. 5).

        J(u, v) = Σ_c w_c · 2 Σ_i |u_ci − v_ci| / Σ_i (u_ci + v_ci + |u_ci − v_ci|)

    Unlike soft Dice it obeys the triangle inequality, on which the bound of the tissue risk rests. A class that is
    empty in both has distance 0.

    Args:
        u, v: Probabilities, (batch, class, *space).
        weights: (class,), or (batch, class) to weigh each sample's classes differently.
        pool_batch: Sum over the voxels of the whole batch, as if it were one image.

    Returns:
        One distance for each sample, or a single one with `pool_batch`.
    """
    voxels = (0, *range(2, u.ndim)) if pool_batch else tuple(range(2, u.ndim))
    return from_sums(jaccard_sums(u, v, voxels), weights)


def jaccard_sums(u: Tensor, v: Tensor, voxels: tuple[int, ...]) -> Tensor:
    """Σ |u − v| and Σ (u + v), which add up over the parts of an image."""
    return torch.stack([(u - v).abs().sum(voxels), u.sum(voxels) + v.sum(voxels)])


def from_sums(sums: Tensor, weights: Tensor) -> Tensor:
    difference, union = sums[0], sums[0] + sums[1]
    return (weights * 2 * difference / torch.where(union > 0, union, 1)).sum(-1)


def hard_jaccard_distance(overlap: Tensor, predicted: Tensor, true: Tensor) -> Tensor:
    """Each class's distance where v is 0 or 1, from Σ u·v, Σ u and Σ v. Then Σ |u − v| = Σ u + Σ v − 2 Σ u·v."""
    union = predicted + true - overlap
    return (union - overlap) / torch.where(union > 0, union, 1)

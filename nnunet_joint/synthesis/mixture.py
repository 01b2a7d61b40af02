"""Sharpens atlas priors with a scan's own intensities."""

import numpy as np
from scipy import ndimage

from nnunet_joint.imaging.scan import Scan
from nnunet_joint.synthesis.artefacts import blur

_ITERATIONS = 12
_PRIOR_BLUR_MM = 0.8
_BIAS_BLUR_MM = 25.0


def label_by_intensity(scan: Scan, priors: np.ndarray) -> np.ndarray:
    """Each voxel's likeliest row of `priors`, (class, *space), under a Gaussian mixture with a bias field.

    Registration alone cannot follow the folds of the cortex. This is the expectation-maximisation of Van Leemput et
    al. 1999, on the logarithms of all modalities. A class has two Gaussians, as the cerebellum has two tissues.
    """
    brain, spacing_mm = scan.brain, scan.grid.spacing_mm.tolist()
    prior = np.stack([blur(each, spacing_mm, _PRIOR_BLUR_MM)[brain] for each in priors]) + 1e-4
    signals = np.stack([image[brain] / np.abs(image[brain]).mean() for image in scan.images.values()])
    observed = values = np.log(signals.clip(min=0.1))
    darker = [values[0] < np.average(values[0], weights=each**2) for each in prior]
    membership = np.stack([[each**2 * dark, each**2 * ~dark] for each, dark in zip(prior, darker, strict=True)]) + 1e-9
    for _ in range(_ITERATIONS):
        log_joint, means, precisions = _fit(values, membership)
        log_joint += np.log(prior)[:, None]
        membership = np.exp(np.maximum(log_joint - log_joint.max(axis=(0, 1)), -30))
        membership /= membership.sum(axis=(0, 1))
        weights = np.einsum("kgv,kgc->cv", membership, precisions)
        expected = np.einsum("kgv,kgc->cv", membership, precisions * means) / weights
        values = observed - np.stack(
            [_smoothed(*channel, scan) for channel in zip(observed - expected, weights, strict=True)]
        )
    labels = np.zeros(brain.shape, np.uint8)
    labels[brain] = membership.sum(axis=1).argmax(axis=0)
    return labels


def _fit(values: np.ndarray, membership: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each Gaussian: log P(values, Gaussian | class), and each channel's mean and inverse variance."""
    log_joint = np.empty(membership.shape, np.float32)
    means, precisions = np.empty((2, *membership.shape[:2], len(values)), np.float32)
    masses = membership.sum(axis=2)
    for index in np.ndindex(masses.shape):
        share = membership[index] / masses[index]
        means[index] = values @ share
        centred = values - means[index][:, None]
        covariance = (centred * share) @ centred.T + 1e-4 * np.eye(len(values))
        precisions[index] = 1 / np.diag(covariance)
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).astype(np.float32)
        weight = masses[index] / masses[index[0]].sum()
        log_joint[index] = np.log(weight * np.diag(whitening).prod()) - ((whitening @ centred) ** 2).sum(0) / 2
    return log_joint, means, precisions


def _smoothed(residuals: np.ndarray, weights: np.ndarray, scan: Scan) -> np.ndarray:
    """The weighted mean of the brain's residuals around each of its voxels."""
    sums = np.zeros((2, *scan.brain.shape), np.float32)
    sums[:, scan.brain] = residuals * weights, weights
    # Three passes of a box are nearly a Gaussian, at a cost that does not grow with its width.
    widths = [1, *(2 * round(_BIAS_BLUR_MM / step) + 1 for step in scan.grid.spacing_mm)]
    for _ in range(3):
        sums = ndimage.uniform_filter(sums, widths, mode="constant")
    return sums[0][scan.brain] / sums[1][scan.brain]

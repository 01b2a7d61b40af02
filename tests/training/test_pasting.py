import numpy as np
import pytest

from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.training.pasting import LesionLabels, fade_lesion, paste_lesion

LESION, IGNORE = 7, 10


@pytest.fixture
def pair():
    """A control whose brain ends at column 20, and a patient whose lesion crosses that column."""
    host_labels = np.ones((30, 30), np.int16)
    host_labels[:, 20:] = OUTSIDE
    donor_labels = np.zeros((30, 30), np.int16)
    donor_labels[10:20, 12:24] = LESION
    host, donor = np.where(host_labels > 0, 1.0, 0), np.where(donor_labels > 0, -2.5, -0.5)
    return host[None], host_labels, donor[None], donor_labels


def test_pasted_lesion_lands_on_tissue_and_keeps_its_contrast(pair):
    image, labels = paste_lesion(*pair, (2, 2), LesionLabels((LESION,), IGNORE))
    np.testing.assert_array_equal(labels == LESION, (pair[3] == LESION) & (pair[1] > 0))
    np.testing.assert_array_equal(labels == OUTSIDE, pair[1] == OUTSIDE)
    np.testing.assert_allclose(image, np.where(labels == LESION, -1, pair[0]))


def test_margin_of_a_pasted_lesion_is_not_scored(pair):
    _, labels = paste_lesion(*pair, (2, 2), LesionLabels((LESION,), IGNORE))
    assert labels[15, [5, 11, 12]].tolist() == [1, IGNORE, LESION]


@pytest.mark.parametrize("label", [IGNORE, 2])
def test_ignored_voxels_and_tissue_are_not_pasted_as_a_lesion(pair, label):
    pair[3][pair[3] == LESION] = label
    image, labels = paste_lesion(*pair, (2, 2), LesionLabels((LESION,), IGNORE))
    np.testing.assert_array_equal(image, pair[0])
    np.testing.assert_array_equal(labels, pair[1])


def test_fading_lowers_the_lesions_contrast_and_nothing_else(pair):
    *_, (image,), labels = pair
    np.testing.assert_allclose(fade_lesion(image, labels > 0, labels == 0, 0.25), np.where(labels > 0, -2, -0.5))

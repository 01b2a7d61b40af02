import numpy as np
import pytest
from scipy import ndimage
from support import load

from nnunet_joint.brain.learning import BrainLearning
from nnunet_joint.brain.painting.clinical import as_clinical, as_other_scanner, as_patient
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.domain.learning import standardise
from nnunet_joint.geometry.filters import blur, thick_slices
from nnunet_joint.methods.artefacts import add_shading
from nnunet_joint.selftest.cohort import write_cohort

SPACING_MM = (3.0, 3.0, 3.0)
GREY, WHITE, VENTRICLES = 1, 2, 4


@pytest.fixture(scope="module")
def control(tmp_path_factory):
    folder = tmp_path_factory.mktemp("control")
    write_cohort(folder, subjects=1, spacing_mm=3, seed=0)
    image, structures = (load(folder / "controls" / f"0000_{part}.nii.gz") for part in ("SS", "glm"))
    labels = np.select([structures == value for value in (100, 44, 57, 51, 38, 35)], range(1, 7))
    labels = np.where(image > 0, labels, OUTSIDE).astype(np.int16)
    return standardise(image[None].astype(np.float32), labels, BrainLearning())[0], labels


def clinical(image, labels, spacing_mm, rng):
    signal, changed = as_patient(image, labels, spacing_mm, 10, rng)
    return as_clinical(signal, changed, image[labels != OUTSIDE], spacing_mm, rng), changed


@pytest.fixture(scope="module")
def copies(control):
    return [clinical(*control, SPACING_MM, np.random.default_rng(seed)) for seed in range(12)]


def test_ventricles_only_ever_grow(control, copies):
    for _, labels in copies:
        assert np.sum(labels == VENTRICLES) >= np.sum(control[1] == VENTRICLES)
    assert np.mean([np.sum(labels == VENTRICLES) for _, labels in copies]) > 1.02 * np.sum(control[1] == VENTRICLES)


def test_mask_gains_a_dark_rim_of_background(control, copies):
    outside = control[1] == OUTSIDE
    distance_mm = ndimage.distance_transform_edt(outside, SPACING_MM)
    rims = [outside & (labels != OUTSIDE) for _, labels in copies]
    reach_mm = np.array([distance_mm[rim].max(initial=0) for rim in rims])
    assert np.quantile(reach_mm, 1 / 3) < 15 < reach_mm.max() < 32, "a mask is a little loose, or keeps a lump"
    assert np.concatenate([image[rim] for (image, _), rim in zip(copies, rims, strict=True)]).mean() < -0.7


def test_white_matter_stays_brighter_than_the_ventricles(copies):
    for image, labels in copies:
        assert image[labels == WHITE].mean() > image[labels == VENTRICLES].mean() + 0.5


def test_grey_and_white_matter_move_closer(control, copies):
    def contrast(image, labels):
        grey, white, fluid = (np.median(image[labels == label]) for label in (GREY, WHITE, VENTRICLES))
        return (white - grey) / (white - fluid)

    assert np.mean([contrast(*copy) for copy in copies]) < contrast(*control)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("part", [np.s_[:4, :4, :4], np.s_[:, :, 30], np.s_[27:29, 33:35, 28:30]])
def test_any_patch_gives_finite_values_and_leaves_its_input_alone(control, part, seed):
    image, labels = (each[part].copy() for each in control)
    rng, spacing_mm = np.random.default_rng(seed), SPACING_MM[: image.ndim]
    assert np.isfinite(clinical(image, labels, spacing_mm, rng)[0]).all()
    assert np.isfinite(as_other_scanner(image, labels != OUTSIDE, spacing_mm, rng)).all()
    np.testing.assert_array_equal(image, control[0][part])
    np.testing.assert_array_equal(labels, control[1][part])


def test_thick_slices_are_slab_means_interpolated_along_one_axis():
    image = np.random.default_rng(0).random((2, 12, 3))
    thick = thick_slices(image, 1, 3)
    slabs = image.reshape(2, 4, 3, 3).mean(2)
    np.testing.assert_allclose(thick[:, 1::3], slabs)
    np.testing.assert_allclose(thick[:, 2], (2 * slabs[:, 0] + slabs[:, 1]) / 3)


@pytest.mark.parametrize("seed", range(3))
def test_shading_adds_a_smooth_field_and_keeps_mean_and_spread(control, seed):
    image, brain = control[0], control[1] != OUTSIDE
    result = add_shading(image, brain, SPACING_MM, 3, np.random.default_rng(seed))
    assert (result[brain].mean(), result[brain].std()) == pytest.approx((0, 1), abs=1e-3)
    assert np.corrcoef(result[brain], image[brain])[0, 1] < 0.99
    assert np.corrcoef(*(ndimage.laplace(each)[brain] for each in (result, image)))[0, 1] > 0.99


@pytest.mark.parametrize("shape", [(9, 4, 30), (1, 7)])
def test_blur_is_scipys(shape):
    image, spacing_mm = np.random.default_rng(0).random(shape).T, np.array([1, 2.5, 0.7])[: len(shape)]
    np.testing.assert_allclose(blur(image, spacing_mm, 3), ndimage.gaussian_filter(image, 3 / spacing_mm, truncate=3))

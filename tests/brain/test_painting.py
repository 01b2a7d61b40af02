import numpy as np
import pytest

from nnunet_joint.brain.painting.contrasts import Canvas, Levels, guide_of, paint_lesion
from nnunet_joint.dataset.intensity import OUTSIDE
from nnunet_joint.methods.artefacts import as_signal
from nnunet_joint.training.pushing import push_aside

GREY, WHITE, FLUID = 1, 2, 3
SPACING_MM = (2.0, 2.0, 2.0)
RADIUS_MM = 2 * np.linalg.norm(np.indices((48, 48, 48)) - 23.5, axis=0)
LABELS = np.select([each > RADIUS_MM for each in (14, 32, 42, 46)], [FLUID, WHITE, GREY, 0], OUTSIDE).astype(np.int16)


@pytest.mark.parametrize(
    ("modality", "darkest_first"),
    [("T1", [FLUID, GREY, WHITE]), ("T2", [WHITE, GREY, FLUID]), ("FLAIR", [FLUID, WHITE, GREY])],
)
def test_painted_scan_mostly_has_the_contrast_of_its_modality(modality, darkest_first):
    guide, brain = guide_of(LABELS, ["grey_matter", "white_matter", "ventricles"]), LABELS != OUTSIDE
    z_scores = (guide - guide[brain].mean()) / guide[brain].std()
    canvas = Canvas(as_signal(z_scores), LABELS, Levels.of(z_scores[brain]), SPACING_MM)
    images = [canvas.paint(modality, np.random.default_rng(seed)) for seed in range(12)]
    orders = [sorted(darkest_first, key=lambda label: np.median(image[label == LABELS])) for image in images]
    assert orders.count(darkest_first) >= 9
    assert all(abs(image[brain].mean()) < 0.5 and 0.5 < image[brain].std() < 1.5 for image in images)


@pytest.mark.parametrize(("modality", "sign"), [("T1", -1), ("FLAIR", 1)])
def test_painted_lesion_shows_in_its_mask_alone(modality, sign):
    masks, rng = {"white_matter_lesion": RADIUS_MM < 8}, np.random.default_rng(0)
    image = paint_lesion(np.zeros(LABELS.shape, np.float32), masks, modality, SPACING_MM, rng)
    assert np.all(sign * image[RADIUS_MM < 6] > 0.1)
    assert not image[RADIUS_MM > 18].any()


@pytest.mark.parametrize("strength", [0.2, 0.6])
def test_mass_pushes_image_and_labels_away_together_without_folds_and_the_outline_stays(strength):
    (came_from,), labels = push_aside(np.float32(RADIUS_MM[None]), LABELS, RADIUS_MM < 14, SPACING_MM, strength)
    ray = came_from[24, 24, 26:]
    assert np.all(np.diff(ray) > 0)
    assert (RADIUS_MM - came_from)[np.abs(RADIUS_MM - 14) < 1].min() > 10 * strength
    assert np.mean((came_from < 14) == (labels == FLUID)) > 0.99
    assert np.sum(labels == FLUID) > 1.3 * np.sum(LABELS == FLUID)
    np.testing.assert_array_equal(labels == OUTSIDE, LABELS == OUTSIDE)

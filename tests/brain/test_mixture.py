import numpy as np
from support import dataset_json

from nnunet_joint.brain.mixture import refine_pseudo_labels
from nnunet_joint.dataset.description import parse_dataset


def test_refinement_moves_a_misplaced_border_to_where_the_intensity_changes():
    depth = np.indices((20, 12, 12))[0]
    image = np.where(depth < 10, -1, 1) + np.random.default_rng(0).normal(0, 0.05, depth.shape)
    guess = np.stack([depth < 9, depth >= 9]).astype(np.float32)
    dataset = parse_dataset(dataset_json(), "")
    scan = np.stack([image, np.zeros_like(image)])
    chosen = refine_pseudo_labels(guess, scan, np.zeros_like(depth), dataset, [1, 1, 1])
    assert np.mean(chosen == (depth >= 10)) > 0.99

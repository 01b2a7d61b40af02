import numpy as np
import pytest
import torch
from scipy.spatial import distance

from nnunet_joint.losses.jaccard import hard_jaccard_distance, jaccard_distance

WEIGHTS = torch.tensor([0.5, 0.3, 0.2], dtype=torch.float64)


def probabilities(generator, sharpness, batch=200):
    return (sharpness * torch.randn(batch, 3, 5, generator=generator, dtype=torch.float64)).softmax(1)


def one_hot(generator, batch):
    return torch.nn.functional.one_hot(torch.randint(3, (batch, 4, 6), generator=generator), 3).movedim(-1, 1).double()


@pytest.mark.parametrize("sharpness", [0.3, 3, 100])
def test_distance_is_a_metric(sharpness):
    generator = torch.Generator().manual_seed(0)
    a, b, c = (probabilities(generator, sharpness) for _ in range(3))

    def d(u, v):
        return jaccard_distance(u, v, weights=WEIGHTS)

    assert torch.all(d(a, a) == 0)
    assert torch.all(d(a, b)[(a != b).flatten(1).any(1)] > 0)
    torch.testing.assert_close(d(a, b), d(b, a))
    assert torch.all(d(a, c) <= d(a, b) + d(b, c) + 1e-12)


def test_distance_equals_scipys_binary_jaccard_on_hard_labels():
    generator = torch.Generator().manual_seed(1)
    u, v = one_hot(generator, 20), one_hot(generator, 20)
    expected = [
        sum(float(w) * distance.jaccard(a[c].flatten() > 0, b[c].flatten() > 0) for c, w in enumerate(WEIGHTS))
        for a, b in zip(u, v, strict=True)
    ]
    np.testing.assert_allclose(jaccard_distance(u, v, weights=WEIGHTS), expected)


def test_distance_of_a_worked_example():
    u, v = torch.tensor([[[0.5, 0.25]]]), torch.tensor([[[1.0, 0.0]]])
    assert jaccard_distance(u, v, weights=torch.ones(1)).item() == pytest.approx(2 * 0.75 / (0.75 + 1 + 0.75))


def test_class_that_is_empty_in_both_costs_nothing_and_has_a_finite_gradient():
    u = torch.zeros(1, 1, 4, requires_grad=True)
    result = jaccard_distance(u, torch.zeros(1, 1, 4), weights=torch.ones(1))
    result.backward()
    assert result.item() == 0
    assert torch.isfinite(u.grad).all()


def test_pooling_treats_the_batch_as_one_image():
    generator = torch.Generator().manual_seed(2)
    u, v = probabilities(generator, 1, 4), probabilities(generator, 1, 4)
    joined = [torch.cat(list(each), 1)[None] for each in (u, v)]
    torch.testing.assert_close(
        jaccard_distance(u, v, weights=WEIGHTS, pool_batch=True), jaccard_distance(*joined, weights=WEIGHTS)[0]
    )


def test_shortcut_for_hard_labels_equals_the_definition():
    generator = torch.Generator().manual_seed(3)
    v = one_hot(generator, 1).flatten(2)
    u = torch.randn(v.shape, generator=generator, dtype=torch.float64).softmax(1)
    shortcut = hard_jaccard_distance((u * v).sum(2), u.sum(2), v.sum(2)) @ WEIGHTS
    torch.testing.assert_close(shortcut, jaccard_distance(u, v, weights=WEIGHTS))

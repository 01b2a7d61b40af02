from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment, linprog
from scipy.spatial.distance import cdist

from nnunet_joint.methods.jdot import JDOT, JDOTSettings, coupling, squared_distances
from nnunet_joint.methods.voxels import draw


@pytest.mark.parametrize(("rows", "columns"), [(1, 4), (6, 6), (9, 5), (12, 17)])
def test_coupling_has_uniform_marginals_and_the_cost_of_a_linear_program(rows, columns):
    rng = np.random.default_rng(rows)
    a, b = rng.normal(size=(rows, 3)), rng.normal(size=(columns, 3))
    cost = squared_distances(torch.from_numpy(a), torch.from_numpy(b))
    gamma = coupling(cost)
    sums = np.vstack([np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))])
    masses = [1 / rows] * rows + [1 / columns] * columns
    assert gamma.min() >= 0
    np.testing.assert_allclose(sums @ gamma.flatten().numpy(), masses)
    best = linprog(cdist(a, b, "sqeuclidean").ravel(), A_eq=sums, b_eq=masses).fun
    assert float((gamma * cost).sum()) == pytest.approx(best)


@pytest.mark.parametrize("locality", [0, 5])
def test_terms_are_the_cost_of_the_best_assignment_of_tiles(network, make_step, locality):
    step, rng = make_step(), np.random.default_rng(0)
    terms = JDOT(network, JDOTSettings(alpha=0.7, beta=1.3, locality=locality, tiles=30, tile_edge=1)).terms(step)
    sources, targets = (draw(mask[0], 30, rng).numpy() for mask in (step.source_healthy, step.target_healthy))

    def at(maps, voxels):
        return np.array([maps.detach().numpy()[(..., *voxel)] for voxel in voxels])

    features = 2 * cdist(
        at(step.result.features[-1][1], sources // 4), at(step.target_features[-1][0], targets // 4), "cosine"
    )
    y, f = np.eye(4)[at(step.labelled.truth.labels[1], sources)], at(step.target_logits[0].softmax(0), targets)
    cost = 0.7 * features + 1.3 * cdist(y, f, "sqeuclidean")
    assignment = linear_sum_assignment(cost + locality * cdist(sources / 20, targets / 20, "sqeuclidean"))
    healthy_share = 9 / 16
    assert sum(terms.values()).item() == pytest.approx(cost[assignment].mean() * healthy_share, rel=1e-4)


@pytest.mark.parametrize("tile_edge", [1, 3])
def test_source_with_lesion_labels_alone_asks_for_no_lesion_and_no_tissue(network, make_step, tile_edge):
    step = make_step(partners=(0,))
    step.labelled.truth.labels[0, :4] = 3
    truth = replace(
        step.targets.truth, labels=step.targets.truth.labels.clamp(max=0), known=step.targets.truth.known & False
    )
    step = replace(step, targets=replace(step.targets, truth=truth))
    tissue_everywhere = torch.zeros_like(step.target_logits)
    tissue_everywhere[:, 2] = 30
    vars(step)["target_logits"] = tissue_everywhere
    assert JDOT(network, JDOTSettings(tile_edge=tile_edge)).terms(step)["jdot_labels"] < 1e-6

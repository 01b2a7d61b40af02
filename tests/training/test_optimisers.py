from copy import deepcopy

import pytest
import torch
from torch import nn

from nnunet_joint.training.optimisers import build_optimiser, orthogonalise


@pytest.mark.parametrize("shape", [(6, 40), (40, 6)])
def test_orthogonalising_keeps_the_singular_vectors_and_levels_the_values(shape):
    torch.manual_seed(0)
    u, _, v = torch.linalg.svd(torch.randn(shape, dtype=torch.float64), full_matrices=False)
    core = u.T @ orthogonalise(u @ torch.logspace(0, -2, 6, dtype=torch.float64).diag() @ v) @ v.T
    torch.testing.assert_close(core, core.diag().diag())
    assert torch.all((core.diag() > 0.65) & (core.diag() < 1.25))


def descend(network, optimiser, steps):
    x = torch.randn(8, 2, 6, 6, generator=torch.Generator().manual_seed(0))
    for _ in range(steps):
        optimiser.zero_grad()
        loss = (network(x) - x.flip(1) - 1).square().mean()
        loss.backward()
        optimiser.step()
    return loss.item()


@pytest.mark.parametrize("name", ["sgd", "adamw", "muon"])
def test_optimiser_descends_and_resumes_exactly(name):
    torch.manual_seed(0)
    network = nn.Sequential(nn.Conv2d(2, 4, 3, padding=1), nn.Conv2d(4, 2, 1))
    optimiser = build_optimiser(name, network, 0.01)
    first = descend(network, optimiser, 1)
    twin = deepcopy(network)
    resumed = build_optimiser(name, twin, 0.01)
    resumed.load_state_dict(deepcopy(optimiser.state_dict()))
    assert descend(network, optimiser, 60) == descend(twin, resumed, 60) < first / 2

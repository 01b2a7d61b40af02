import pytest
import torch

from nnunet_joint.backends.cpu.layers import use_fast_layers
from nnunet_joint.methods import highres


def network(axes=3, size=highres.SMALL):
    torch.manual_seed(0)
    return highres.HeteroModalHighResNet(axes, 3, 5, size, deep_supervision=False)


@pytest.mark.parametrize("axes", [2, 3])
def test_features_are_the_mean_over_the_modalities_that_are_present(axes):
    model, x = network(axes), torch.randn(3, 3, *[8] * axes)
    present = torch.tensor([[1, 0, 0], [1, 0, 1], [1, 1, 1]]).bool()
    expected = torch.cat(
        [
            torch.stack([model.stems[c](x[[i]][:, [c]]) for c in range(3) if present[i, c]]).mean(0)
            for i in range(len(x))
        ]
    )
    torch.testing.assert_close(model.mean(model.stems, x.split(1, 1), present), expected)
    use_fast_layers(model)
    torch.testing.assert_close(model.mean(model.stems, x.split(1, 1), present), expected)


def test_residual_stream_stays_in_half_precision():
    with torch.autocast("cpu", torch.float16):
        features = network().encode(torch.randn(2, 3, 4, 4, 4), torch.tensor([[1, 0, 0], [1, 1, 1]]).bool())
    assert {each.dtype for each in features} == {torch.float16}


def test_published_size_keeps_the_resolution_and_has_highresnets_weights():
    model = network(size=highres.PUBLISHED).eval()
    assert model(torch.randn(1, 3, 5, 9, 7)).shape == (1, 5, 5, 9, 7)
    # Li et al. 2017, table 1: 0.81 million.
    assert sum(each.numel() for each in model.parameters()) == pytest.approx(0.81e6, rel=0.02)


def test_recomputing_blocks_gives_the_same_gradients(monkeypatch):
    x, gradients = torch.randn(2, 3, 8, 8, 8), []
    for limit in (2**60, 0):
        monkeypatch.setattr(highres._Block, "RECOMPUTED_FROM", limit)
        model = network()
        gradients.append(torch.autograd.grad(model(x).square().mean(), list(model.parameters())))
    torch.testing.assert_close(*gradients)

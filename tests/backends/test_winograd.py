import os
import shutil
import sys
from functools import cache

import pytest
import torch
from torch import nn

from nnunet_joint.backends.cpu import native, winograd
from nnunet_joint.backends.cpu.layers import FastConv3d

needs_compiler = pytest.mark.skipif(
    sys.platform != "linux"
    or not shutil.which(os.environ.get("CC", "cc"))
    or not torch.backends.cpu.get_cpu_capability().startswith("AVX"),
    reason="The kernel needs Linux, AVX2 and a C compiler.",
)


def compare_with_float64(layer, x):
    """Returns the layer's result."""
    reference = nn.Conv3d(layer.in_channels, layer.out_channels, layer.kernel_size, layer.stride, layer.padding)
    reference.dilation = layer.dilation
    reference.load_state_dict(layer.state_dict())
    results, outputs = [], []
    for module, given in ((layer, x.requires_grad_()), (reference.double(), x.double())):
        outputs.append(y := module(given))
        direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).to(y.dtype)
        results.append((y, *torch.autograd.grad(y, (given, *module.parameters()), direction)))
    for ours, expected in zip(*results, strict=True):
        assert (ours - expected).abs().max() < 1e-4 * expected.abs().max()
    return outputs[0]


@needs_compiler
@pytest.mark.parametrize("seed", range(12))
def test_values_and_gradients_are_pytorchs_for_any_shape_and_threads(seed, monkeypatch):
    torch.manual_seed(seed)
    batch, inputs, outputs, threads = (int(torch.randint(1, top, ())) for top in (4, 40, 4, 4))
    monkeypatch.setattr(winograd, "_LEAST_VOXELS_PER_PAIR", 1e-9)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    layer = FastConv3d(inputs + 1, 16 * outputs, 3, padding=1)
    y = compare_with_float64(layer, torch.randn(batch, inputs + 1, *torch.randint(1, 19, (3,))))
    assert y.grad_fn.name() == "_ConvolutionBackward"


@needs_compiler
@pytest.mark.parametrize(("dilation", "shape"), [(2, (6, 8, 10)), (4, (8, 12, 4)), (4, (8, 9, 8))])
def test_dilated_kernels_where_the_grids_are_whole(dilation, shape):
    layer, x = FastConv3d(8, 16, 3, padding=dilation, dilation=dilation), torch.randn(2, 8, *shape)
    assert winograd.suits(layer, x) == (9 not in shape)
    compare_with_float64(layer, x)


@pytest.mark.parametrize(
    "options",
    [{"stride": 2}, {"padding": 0}, {"out_channels": 10}, {"kernel_size": (1, 3, 3)}, {"kernel_size": 1, "padding": 0}],
    ids=str,
)
@pytest.mark.parametrize("batch", [1, 2])
def test_other_layers_take_other_kernels(options, batch):
    layer = FastConv3d(**{"in_channels": 8, "out_channels": 16, "kernel_size": 3, "padding": 1} | options)
    x = torch.randn(batch, 8, 6, 7, 8)
    assert not winograd.suits(layer, x)
    compare_with_float64(layer, x)


@pytest.mark.parametrize("compiler", ["false", "no-such-compiler", "'"])
@needs_compiler
def test_training_goes_on_without_a_compiler(compiler, monkeypatch):
    monkeypatch.setenv("CC", compiler)
    monkeypatch.setattr(native, "kernels", cache(native.kernels.__wrapped__))
    with pytest.warns(RuntimeWarning, match="made no kernels"):
        assert native.kernels() is None
    compare_with_float64(FastConv3d(8, 16, 3, padding=1), torch.randn(2, 8, 6, 7, 8))

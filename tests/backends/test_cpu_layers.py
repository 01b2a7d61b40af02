from copy import deepcopy

import pytest
import torch
from torch import nn
from torch.func import functional_call

from nnunet_joint.backends.cpu import buffers, native
from nnunet_joint.backends.cpu.layers import ChannelsLastInstanceNorm, FastUpsampling, use_fast_layers


def assert_same_as_float64(stock, x, tolerance=1e-4):
    """Values and gradients. Returns the fast copy."""
    for parameter in stock.parameters():
        nn.init.normal_(parameter)
    use_fast_layers(fast := deepcopy(stock).to(x.dtype))
    results = []
    for module, given in ((fast, x.requires_grad_()), (stock.double(), x.double())):
        y = module(given)
        direction = torch.randn(y.shape, generator=torch.Generator().manual_seed(1)).to(y.dtype)
        results.append([y, *torch.autograd.grad(y, (given, *module.parameters()), direction)])
    with torch.inference_mode():
        results[0].append(fast(x))
        results[1].append(stock(x.double()))
    for ours, expected in zip(*results, strict=True):
        assert (ours - expected).abs().max() < tolerance * expected.abs().max()
    return fast


@pytest.mark.parametrize("activation", [nn.LeakyReLU(0.1, inplace=True), nn.Tanh()], ids=["fused", "apart"])
@pytest.mark.parametrize("shape", [(1, 3, 4, 5, 6), (3, 16, 14, 15, 6), (2, 1, 4, 5, 6), (3, 5, 7, 6), (2, 8, 70, 33)])
@pytest.mark.parametrize("threads", [1, 3])
def test_instance_norm_is_pytorchs_and_keeps_its_input(shape, activation, threads, monkeypatch):
    torch.manual_seed(0)
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    norm = (nn.InstanceNorm3d if len(shape) == 5 else nn.InstanceNorm2d)(shape[1], affine=True)
    x = (3 + torch.randn(shape[0], *shape[2:], shape[1])).movedim(-1, 1)
    before = x.clone()
    fast = assert_same_as_float64(nn.Sequential(norm, activation), x)
    assert (type(fast[0]), type(fast[1])) in (
        (ChannelsLastInstanceNorm, nn.Identity),
        (ChannelsLastInstanceNorm, nn.Tanh),
    )
    assert torch.equal(x, before)


def test_instance_norm_is_exact_on_a_large_patch_with_a_plain_background():
    if not native.kernels():
        pytest.skip("PyTorch's kernel keeps a running sum in float32.")
    torch.manual_seed(0)
    x = torch.randn(1, 8, 1024, 1024)
    x[:, :, :500] = 1.37
    fast = ChannelsLastInstanceNorm(nn.InstanceNorm2d(8, affine=True))
    assert (fast(x) - nn.functional.instance_norm(x.double())).abs().max() < 1e-4


def test_instance_norm_has_the_second_derivative_of_pytorchs():
    torch.manual_seed(0)
    stock, results = nn.Sequential(nn.InstanceNorm2d(8, affine=True), nn.LeakyReLU(0.2)), []
    use_fast_layers(fast := deepcopy(stock))
    x = torch.randn(2, 8, 5, 6, requires_grad=True)
    for module in (fast, stock):
        (gradient,) = torch.autograd.grad(module(x).sin().sum(), x, create_graph=True)
        results.append(torch.autograd.grad(gradient.square().sum(), (x, *module.parameters())))
    torch.testing.assert_close(*results, atol=1e-3, rtol=1e-3)


def test_block_that_overwrites_its_own_features_is_pytorchs():
    torch.manual_seed(0)
    layers = nn.Conv3d(8, 16, 3, padding=1, bias=False), nn.InstanceNorm3d(16, affine=True), nn.LeakyReLU()
    assert assert_same_as_float64(nn.Sequential(*layers), torch.randn(2, 8, 5, 6, 7))[1].owns_input


@pytest.mark.parametrize(("kernel", "stride"), [(2, 2), ((1, 2, 2), (1, 2, 2)), (3, 2)])
@pytest.mark.parametrize("bias", [True, False])
def test_upsampling_is_pytorchs(kernel, stride, bias):
    layer = nn.ConvTranspose3d(5, 3, kernel, stride, bias=bias)
    fast = assert_same_as_float64(nn.Sequential(layer), torch.randn(2, 5, 3, 4, 5))
    assert isinstance(fast[0], FastUpsampling) == (kernel == stride)


def test_norm_under_two_names_takes_other_weights_under_either():
    block = nn.Module()
    block.norm = nn.InstanceNorm2d(8, affine=True)
    block.all_modules = nn.Sequential(block.norm)
    block.forward = lambda x: block.all_modules(x)
    use_fast_layers(block)
    x = torch.randn(1, 8, 4, 4)
    assert not functional_call(block, {"norm.weight": torch.zeros(8)}, x, tie_weights=False).any()


def test_kernels_are_compiled_once_and_a_damaged_copy_is_replaced(tmp_path, monkeypatch):
    if not native.kernels():
        pytest.skip("The kernels need Linux, AVX2 and a C compiler.")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    compilations, run = [], native.subprocess.run
    monkeypatch.setattr(native.subprocess, "run", lambda *words, **options: compilations.append(run(*words, **options)))
    assert native.kernels.__wrapped__() and native.kernels.__wrapped__()
    assert len(compilations) == 1
    (stored,) = tmp_path.glob("nnunet-joint/*")
    stored.write_bytes(stored.read_bytes()[:5000])
    assert native.kernels.__wrapped__()
    assert len(compilations) == 2
    assert stored.stat().st_size > 5000


def test_prediction_reuses_the_memory_that_nobody_holds_and_no_other(monkeypatch):
    monkeypatch.setattr(buffers, "LEAST_VALUES", 8)
    with torch.inference_mode():
        first = buffers.empty([2, 4]).fill_(1)
        address, view = first.data_ptr(), first[1]
        del first
        second = buffers.empty([8]).fill_(2)
        assert view.tolist() == [1] * 4
        del view
        assert buffers.empty([4, 2]).data_ptr() == address != second.data_ptr()

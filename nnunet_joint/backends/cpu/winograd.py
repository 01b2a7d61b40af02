"""3×3×3 convolutions in float32 with an eighth of the multiplications, for CPUs without bfloat16.

PyTorch's CPU kernels compute the direct sum, and tensor operations would spend the gain on moving data: see winograd.c.
"""

import ctypes
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from nnunet_joint.backends.cpu import buffers, native

_POINTS = 6**3
_VOXELS_IN_A_BLOCK = 24 * 4**3
_INPUT_STEP = 8
_OUTPUT_STEP = 16
# Below this many voxels for each pair of channels, transforming the weights costs what the tiles save.
_LEAST_VOXELS_PER_PAIR = 0.03
# Each thread keeps 864 bytes for each pair.
_MOST_PAIRS = 512 * 256


class _Sizes(ctypes.Structure):
    _fields_ = [(name, ctypes.c_ssize_t) for name in ("batch", "depth", "height", "width", "inputs", "outputs")]


def suits(layer: nn.Conv3d, x: Tensor) -> bool:
    """Whether `convolution` can stand in for the layer on this float32 CPU tensor, and is the faster."""
    pairs = layer.in_channels * layer.out_channels
    step = layer.dilation[0]
    return (
        (layer.kernel_size, layer.stride) == ((3, 3, 3), (1, 1, 1))
        and layer.padding == layer.dilation == (step,) * 3
        and all(length % step == 0 for length in x.shape[2:])
        and (layer.groups, layer.out_channels % _OUTPUT_STEP) == (1, 0)
        and (layer.in_channels > 1 or x.numel() * layer.out_channels >= buffers.LEAST_VALUES)
        and (x.ndim, x.shape[1], x.dtype, layer.weight.dtype) == (5, layer.in_channels, torch.float32, torch.float32)
        and pairs <= min(_MOST_PAIRS, x.numel() / layer.in_channels / _LEAST_VOXELS_PER_PAIR)
    )


def convolution(x: Tensor, weight: Tensor, bias: Tensor | None, dilation: int = 1) -> Tensor:
    """`conv3d` that keeps the size, channels last. It differs by rounding, about 10⁻⁵ of the result's spread."""
    return _Convolution.apply(x, weight, bias) if dilation == 1 else _convolve_dilated(x, weight, bias, dilation)


def _convolve_dilated(x: Tensor, weight: Tensor, bias: Tensor | None, step: int) -> Tensor:
    """A dilated convolution is a plain one on each of the interleaved grids."""
    batch, channels, *space = x.shape
    depth, height, width = (length // step for length in space)
    grids = x.movedim(1, -1).reshape(batch, depth, step, height, step, width, step, channels)
    grids = grids.permute(0, 2, 4, 6, 1, 3, 5, 7).reshape(-1, depth, height, width, channels)
    y = _Convolution.apply(grids.movedim(-1, 1), weight, bias).movedim(1, -1)
    y = y.reshape(batch, step, step, step, depth, height, width, -1).permute(0, 4, 1, 5, 2, 6, 3, 7)
    return y.reshape(batch, *space, -1).movedim(-1, 1)


class _Convolution(torch.autograd.Function):
    """This and `_Correlation` are bilinear, and each other's derivatives. So gradients of any order are as fast."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        voxels = _pad(x.movedim(1, -1), _INPUT_STEP)
        taps = _pad(_pad(weight.permute(2, 3, 4, 0, 1), _INPUT_STEP).transpose(3, 4), _OUTPUT_STEP)
        y = buffers.empty([*voxels.shape[:-1], taps.shape[-1]])
        panels = taps.view(27, voxels.shape[-1], -1, _OUTPUT_STEP).transpose(1, 2).reshape(27, -1)
        _run("convolve", voxels, _weight_transform() @ panels, y, taps.shape[-1])
        y = y[..., : len(weight)]
        return (y if bias is None else y.add_(bias)).movedim(-1, 1)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight) = ctx.saved_tensors
        (for_x, for_weight, for_bias) = ctx.needs_input_grad
        gradient = gradient.movedim(1, -1).contiguous().movedim(-1, 1)
        return (
            _Convolution.apply(gradient, _adjoint(weight), None) if for_x else None,
            _Correlation.apply(x, gradient) if for_weight else None,
            gradient.movedim(1, -1).flatten(0, 3).sum(0) if for_bias else None,
        )


class _Correlation(torch.autograd.Function):
    """The gradient of a convolution's weight, from its input `x` and the gradient `y` of its output."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor) -> Tensor:
        ctx.save_for_backward(x, y)
        voxels = _pad(x.movedim(1, -1), _INPUT_STEP)
        given = _pad(y.movedim(1, -1), _OUTPUT_STEP)
        outputs = given.shape[-1]
        sums = voxels.new_zeros(_threads(voxels), _POINTS, voxels.shape[-1] * outputs)
        _run("correlate", voxels, given, sums, outputs)
        taps = _weight_transform().T @ (sums.sum(0) if len(sums) > 1 else sums[0])
        panels = taps.view(3, 3, 3, -1, voxels.shape[-1], _OUTPUT_STEP)
        return panels.permute(3, 5, 4, 0, 1, 2).flatten(0, 1)[: y.shape[1], : x.shape[1]]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        (x, y) = ctx.saved_tensors
        (for_x, for_y) = ctx.needs_input_grad
        return (
            _Convolution.apply(y, _adjoint(gradient), None) if for_x else None,
            _Convolution.apply(x, gradient, None) if for_y else None,
        )


def _adjoint(weight: Tensor) -> Tensor:
    return weight.transpose(0, 1).flip(2, 3, 4)


def _run(kernel: str, voxels: Tensor, given: Tensor, result: Tensor, outputs: int) -> None:
    sizes = _Sizes(*voxels.shape, outputs)
    threads = _threads(voxels)
    scratch = voxels.new_zeros(threads, native.call("scratch_size", sizes))
    native.call(kernel, sizes, voxels, given, result, scratch, threads)


def _threads(voxels: Tensor) -> int:
    """No more than there are blocks of tiles, as each needs memory."""
    return min(torch.get_num_threads(), -(-voxels[..., 0].numel() // _VOXELS_IN_A_BLOCK))


def _pad(values: Tensor, step: int) -> Tensor:
    """Contiguous, with zeros that make the last axis a multiple of `step`."""
    missing = -values.shape[-1] % step
    return (functional.pad(values, (0, missing)) if missing else values).contiguous()


def _weight_transform() -> Tensor:
    """(point, tap): a kernel as a polynomial at 0, ±1, ±2 and infinity, along each of three axes."""
    axis = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], dtype=torch.float32)
    return torch.kron(torch.kron(axis, axis), axis) / 24**3

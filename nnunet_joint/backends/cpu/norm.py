"""Instance normalisation and the leaky ReLU after it, channels last: see norm.c, and PyTorch's kernels without it."""

import ctypes
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from nnunet_joint.backends.cpu import native

_LANES = 8
_CHUNK = 1024


class _Job(ctypes.Structure):
    _fields_ = (
        ("voxels", ctypes.c_ssize_t),
        ("vectors", ctypes.c_ssize_t),
        ("chunk", ctypes.c_ssize_t),
        ("slope", ctypes.c_float),
        ("threads", ctypes.c_int),
    )


class NormAndReLU(torch.autograd.Function):
    """`x` must be channels last. A `slope` of 1 leaves out the ReLU. Without gradients, `reuse` may overwrite `x`."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, eps: float, slope: float, reuse: bool) -> Tensor:
        batch, channels = x.shape[:2]
        ctx.eps = eps
        ctx.slope = slope
        ctx.is_native = x.dtype == weight.dtype == torch.float32 and channels % _LANES == 0 and bool(native.kernels())
        if ctx.is_native:
            y = x.detach() if reuse else torch.empty_like(x)
            mean, inverse_std = _forward(_rows(x), weight, bias, eps, slope, _rows(y))
        else:
            # With one channel a group, this is the faster kernel.
            voxels = x[0, 0].numel()
            y, mean, inverse_std = torch.native_group_norm(x, weight, bias, batch, channels, voxels, channels, eps)
            y = y if slope == 1 else functional.leaky_relu_(y, slope)
        # Our kernels find the ReLU's sign anew. Without one, a residual block may add to `y` in place.
        ctx.save_for_backward(x, weight, bias, mean, inverse_std, None if slope == 1 or ctx.is_native else y)
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, weight, bias, mean, inverse_std, y = ctx.saved_tensors
        if ctx.is_native and not torch.is_grad_enabled():
            of_x, of_weight, of_bias = _backward(_rows(gradient), _rows(x), weight, bias, mean, inverse_std, ctx.slope)
        else:
            # Batch norm of each sample, which PyTorch can differentiate again.
            if ctx.is_native and ctx.slope != 1:
                y = torch.empty_like(x)
                _run("activate", ctx.slope, _rows(x), _terms(mean, weight * inverse_std, bias), _rows(y))
            if y is not None:
                gradient = torch.ops.aten.leaky_relu_backward(gradient, y.detach(), ctx.slope, True)
            samples = [
                torch.ops.aten.native_batch_norm_backward(g, s, weight, None, None, m, r, True, ctx.eps, [True] * 3)
                for g, s, m, r in zip(_rows(gradient), _rows(x), mean, inverse_std, strict=True)
            ]
            of_x, of_weight, of_bias = map(torch.stack, zip(*samples, strict=True))
        return of_x.view(x.movedim(1, -1).shape).movedim(-1, 1), of_weight.sum(0), of_bias.sum(0), None, None, None


def _forward(x: Tensor, weight: Tensor, bias: Tensor, eps: float, slope: float, y: Tensor) -> tuple[Tensor, Tensor]:
    """Fills `y`, (sample, voxel, channel) as `x` is. Returns the mean and the inverse standard deviation."""
    # Around a guess, so that a large mean does not cancel the variance's digits.
    guess = x[:, :: max(1, x.shape[1] // 61)].mean(1)
    offset, squared = _means("moments", slope, x, _terms(guess))
    mean = (guess + offset).float()
    inverse_std = ((squared - offset.square()).clamp(min=0) + eps).rsqrt().float()
    _run("activate", slope, x, _terms(mean, weight * inverse_std, bias), y)
    return mean, inverse_std


def _backward(
    gradient: Tensor, x: Tensor, weight: Tensor, bias: Tensor, mean: Tensor, inverse_std: Tensor, slope: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Of (sample, voxel, channel). The parameters' gradients are (sample, channel)."""
    terms = (mean, weight * inverse_std, bias)
    of_x = torch.empty_like(x)
    voxels = x.shape[1]
    plain, weighted = _means("gradient_moments", slope, x, gradient, _terms(*terms)).float()
    _run("input_gradient", slope, x, gradient, _terms(*terms, plain, weighted * inverse_std.square()), of_x)
    return of_x, weighted * inverse_std * voxels, plain * voxels


def _rows(x: Tensor) -> Tensor:
    """(sample, voxel, channel), on which the derivative of a derivative is several times faster too."""
    return x.movedim(1, -1).reshape(len(x), -1, x.shape[1]).contiguous()


def _terms(*rows: Tensor) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*rows), 1)


def _means(kernel: str, slope: float, x: Tensor, *others: Tensor) -> Tensor:
    """(2, sample, channel) in float64."""
    samples, voxels, channels = x.shape
    sums = x.new_zeros(samples, -(-voxels // _CHUNK), 2, channels)
    _run(kernel, slope, x, *others, sums)
    return sums.sum(1, dtype=torch.float64).transpose(0, 1) / voxels


def _run(kernel: str, slope: float, x: Tensor, *others: Tensor) -> None:
    job = _Job(x.shape[1], x.shape[2] // _LANES, _CHUNK, slope, torch.get_num_threads())
    for sample in zip(x, *others, strict=True):
        native.call(kernel, job, *sample)

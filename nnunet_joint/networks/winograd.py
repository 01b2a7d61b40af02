"""3×3×3 convolutions in float32 with an eighth of the multiplications, for CPUs without bfloat16.

PyTorch's CPU kernels compute the direct sum, and tensor operations would spend the gain on moving data. So winograd.c
is compiled when a training starts, in a temporary folder: no wheel has to fit the machine, and no cache goes stale.
"""

import ctypes
import os
import shlex
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

_POINTS = 6**3
_INPUT_STEP, _OUTPUT_STEP = 8, 16
# Below this many voxels for each pair of channels, transforming the weights costs what the tiles save.
_LEAST_VOXELS_PER_PAIR = 0.2
# Each thread keeps 864 bytes for each pair.
_MOST_PAIRS = 256 * 128


class _Sizes(ctypes.Structure):
    _fields_ = [(name, ctypes.c_ssize_t) for name in ("batch", "depth", "height", "width", "inputs", "outputs")]


@cache
def compiled() -> ctypes.CDLL | None:
    """The kernels. None without Linux, AVX2 and a C compiler that knows OpenMP."""
    if sys.platform != "linux" or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return None
    flags = ("-O3", "-mavx2", "-mfma", "-fopenmp", "-shared", "-fPIC")
    try:
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(__file__).with_suffix(".c"), Path(folder) / "winograd.so"
            compiler = shlex.split(os.environ.get("CC") or "cc")
            subprocess.run([*compiler, *flags, source, "-o", target], check=True, capture_output=True, timeout=120)
            library = ctypes.CDLL(str(target))
    except (OSError, ValueError, subprocess.SubprocessError):
        return None
    library.scratch_size.argtypes, library.scratch_size.restype = [_Sizes], ctypes.c_ssize_t
    for kernel in (library.convolve, library.correlate):
        kernel.argtypes, kernel.restype = [_Sizes, *[ctypes.c_void_p] * 4, ctypes.c_int], None
    return library


def suits(layer: nn.Conv3d, x: Tensor) -> bool:
    """Whether `convolution` can stand in for the layer on this float32 CPU tensor, and is the faster."""
    pairs = layer.in_channels * layer.out_channels
    return (
        (layer.kernel_size, layer.stride, layer.padding, layer.dilation) == ((3, 3, 3), *[(1, 1, 1)] * 3)
        and (layer.groups, layer.out_channels % _OUTPUT_STEP) == (1, 0)
        and layer.in_channels > 1
        and (x.ndim, x.shape[1], x.dtype, layer.weight.dtype) == (5, layer.in_channels, torch.float32, torch.float32)
        and pairs <= min(_MOST_PAIRS, x.numel() / layer.in_channels / _LEAST_VOXELS_PER_PAIR)
    )


def convolution(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`conv3d` with padding 1, channels last. It differs by rounding, about 10⁻⁵ of the result's spread."""
    y = _Convolution.apply(x, weight)
    return y if bias is None else y + bias.view(-1, 1, 1, 1)


class _Convolution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor) -> Tensor:
        voxels = _padded(x.movedim(1, -1), _INPUT_STEP)
        ctx.save_for_backward(voxels, weight)
        return _convolve(voxels, weight)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None]:
        voxels, weight = ctx.saved_tensors
        gradient, (outputs, inputs) = gradient.movedim(1, -1).contiguous(), weight.shape[:2]
        of_x = of_weight = None
        if ctx.needs_input_grad[0]:
            of_x = _convolve(gradient, weight.transpose(0, 1).flip(2, 3, 4))[:, :inputs]
        if ctx.needs_input_grad[1]:
            sums = voxels.new_zeros(torch.get_num_threads(), _POINTS, voxels.shape[-1] * outputs)
            _run("correlate", voxels, gradient, sums, outputs)
            taps = _weight_transform().T @ (sums.sum(0) if len(sums) > 1 else sums[0])
            of_weight = taps.view(3, 3, 3, -1, outputs).permute(4, 3, 0, 1, 2)[:, :inputs]
        return of_x, of_weight


def _convolve(voxels: Tensor, weight: Tensor) -> Tensor:
    taps = _padded(_padded(weight.permute(2, 3, 4, 0, 1), _INPUT_STEP).transpose(3, 4), _OUTPUT_STEP)
    y = voxels.new_empty(*voxels.shape[:-1], taps.shape[-1])
    _run("convolve", voxels, _weight_transform() @ taps.view(27, -1), y, taps.shape[-1])
    return y.movedim(-1, 1)


def _run(kernel: str, voxels: Tensor, given: Tensor, result: Tensor, outputs: int) -> None:
    library = compiled()
    assert library is not None
    sizes, threads = _Sizes(*voxels.shape, outputs), torch.get_num_threads()
    scratch = voxels.new_zeros(threads, library.scratch_size(sizes))
    getattr(library, kernel)(sizes, *(each.data_ptr() for each in (voxels, given, result, scratch)), threads)


def _padded(values: Tensor, step: int) -> Tensor:
    """Contiguous, with zeros that make the last axis a multiple of `step`."""
    missing = -values.shape[-1] % step
    return (functional.pad(values, (0, missing)) if missing else values).contiguous()


def _weight_transform() -> Tensor:
    """(point, tap): a kernel as a polynomial at 0, ±1, ±2 and infinity, along each of three axes."""
    axis = torch.tensor([[6, 0, 0], [-4, -4, -4], [-4, 4, -4], [1, 2, 4], [1, -2, 4], [0, 0, 24]], dtype=torch.float32)
    return torch.kron(torch.kron(axis, axis), axis) / 24**3

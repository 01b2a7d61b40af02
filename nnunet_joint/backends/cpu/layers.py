"""Layers that compute what PyTorch's do, with the same parameters, but faster on a CPU."""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

from nnunet_joint.backends.cpu import buffers, native, winograd
from nnunet_joint.backends.cpu.norm import NormAndReLU
from nnunet_joint.networks.stems import StemMean


def channels_last(x: Tensor) -> Tensor:
    """The same values with the channels adjacent in memory."""
    # Going through one axis gives axes of length 1 the strides by which PyTorch recognises the layout.
    moved = x.movedim(1, -1)
    return moved.contiguous().view(-1).view(moved.shape).movedim(-1, 1)


class ChannelsLastInstanceNorm(nn.Module):
    """CPU convolutions are fastest on channels-last tensors, which PyTorch's InstanceNorm copies to channels-first.

    Attributes:
        slope: Of a leaky ReLU that it also applies.
        owns_input: Whether no other layer reads its input.
    """

    def __init__(self, stock: nn.InstanceNorm2d | nn.InstanceNorm3d) -> None:
        super().__init__()
        self.weight = stock.weight
        self.bias = stock.bias
        self.eps = stock.eps
        self.slope = 1.0
        self.owns_input = False

    def forward(self, x: Tensor) -> Tensor:
        reuse = self.owns_input and not torch.is_grad_enabled()
        return NormAndReLU.apply(channels_last(x), self.weight, self.bias, self.eps, self.slope, reuse)


class FastConv3d(nn.Conv3d):
    """Chooses the kernel. If it `feeds_norm`, which removes any bias, prediction adds none."""

    feeds_norm = False

    def forward(self, x: Tensor) -> Tensor:
        x = channels_last(x)
        if x.dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
            return super().forward(x)
        if (self.kernel_size, self.stride, self.padding, self.groups) == ((1, 1, 1), (1, 1, 1), (0, 0, 0), 1):
            # PyTorch's own would leave channels-last, and every layer before it would pay for that going backward.
            return functional.linear(x.movedim(1, -1), self.weight.flatten(1), self.bias).movedim(-1, 1)
        if winograd.suits(self, x) and native.kernels():
            bias = None if self.feeds_norm and not torch.is_grad_enabled() else self.bias
            return winograd.convolution(x, self.weight, bias, self.dilation[0])
        # PyTorch gives a batch of one small volume, as in prediction, to a kernel that is up to nine times slower.
        if len(x) == 1 and torch.backends.mkldnn.is_available():
            return torch.ops.aten.mkldnn_convolution(
                x, self.weight, self.bias, self.padding, self.stride, self.dilation, self.groups
            )
        return super().forward(x)


class FastUpsampling(nn.ConvTranspose3d):
    """A transposed convolution whose kernels do not overlap is one matrix product."""

    def forward(self, x: Tensor, output_size: list[int] | None = None) -> Tensor:
        if output_size is not None:
            return super().forward(x, output_size)
        (batch, _, *space) = x.shape
        steps = self.stride
        bias = None if self.bias is None else self.bias.repeat(self.weight[0, 0].numel())
        matrix = self.weight.permute(2, 3, 4, 1, 0).flatten(0, 3)

        def spread(voxels: Tensor) -> Tensor:
            y = functional.linear(voxels, matrix, bias)
            return y.view(*y.shape[:-1], *steps, -1).permute(0, 1, 4, 2, 5, 3, 6, 7)

        shape = [batch, *(size * step for size, step in zip(space, steps, strict=True)), self.out_channels]
        if not torch.is_inference_mode_enabled() or torch.is_autocast_enabled("cpu") or x.dtype != torch.float32:
            return spread(x.movedim(1, -1)).reshape(shape).movedim(-1, 1)
        # Slab by slab, so that the product is rearranged while the cache holds it.
        result = buffers.empty(shape)
        for slab, target in zip(x.movedim(1, -1).split(1, 1), result.split(steps[0], 1), strict=True):
            product = spread(slab)
            target.view(product.shape).copy_(product)
        return result.movedim(-1, 1)


class SparseStemMean(StemMean):
    """Runs a stem only on the samples that use it."""

    def forward(self, stems: Sequence[nn.Module], inputs: Sequence[Tensor], used: Tensor) -> Tensor:
        if used.all() and len(stems) == 2:
            first = stems[0](inputs[0])
            return (first.lerp if torch.is_grad_enabled() else first.lerp_)(stems[1](inputs[1]), 0.5)
        samples: list[list[Tensor]] = [[] for _ in used]
        for stem, x, has in zip(stems, inputs, used.T, strict=True):
            if has.sum() == used.sum() == len(used):
                return stem(x)
            if has.any():
                for sample, features in zip(has.nonzero()[:, 0].tolist(), stem(x[has]).movedim(1, -1), strict=True):
                    samples[sample].append(features)
        means = [sum(others, first) / (1 + len(others)) if others else first for first, *others in samples]
        return torch.stack(means).movedim(-1, 1)


def use_fast_layers(network: nn.Module) -> None:
    native.kernels()  # Before several threads need them.
    # nnU-Net's blocks hold a layer under two names. Both must lead to one module, or `functional_call` would miss it.
    norms: dict[nn.Module, ChannelsLastInstanceNorm] = {}
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if type(child) is nn.Conv3d and child.padding_mode == "zeros" and not isinstance(child.padding, str):
                child.__class__ = FastConv3d
            elif type(child) is StemMean:
                child.__class__ = SparseStemMean
            elif type(child) is nn.ConvTranspose3d and _only_upsamples(child):
                child.__class__ = FastUpsampling
            elif (
                isinstance(child, nn.InstanceNorm2d | nn.InstanceNorm3d) and child.affine and child.running_mean is None
            ):
                setattr(parent, name, norms.setdefault(child, ChannelsLastInstanceNorm(child)))
        if type(parent) is nn.Sequential:
            _fuse(parent)


def _fuse(layers: nn.Sequential) -> None:
    for index, (first, second) in enumerate(pairwise(list(layers)), 1):
        if isinstance(first, nn.Conv2d | nn.Conv3d) and isinstance(second, ChannelsLastInstanceNorm):
            second.owns_input = True
            if isinstance(first, FastConv3d):
                first.feeds_norm = True
        if isinstance(first, ChannelsLastInstanceNorm) and type(second) is nn.LeakyReLU and second.negative_slope >= 0:
            first.slope = second.negative_slope
            layers[index] = nn.Identity()


def _only_upsamples(layer: nn.ConvTranspose3d) -> bool:
    plain = layer.padding == layer.output_padding == (0, 0, 0) and layer.dilation == (1, 1, 1) and layer.groups == 1
    return plain and layer.kernel_size == layer.stride

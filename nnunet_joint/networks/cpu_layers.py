"""Layers that compute what PyTorch's do, with the same parameters, but faster on a CPU."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from nnunet_joint.networks import winograd


def channels_last(x: Tensor) -> Tensor:
    """The same values with the channels adjacent in memory."""
    # Going through one axis gives axes of length 1 the strides by which PyTorch recognises the layout.
    moved = x.movedim(1, -1)
    return moved.contiguous().view(-1).view(moved.shape).movedim(-1, 1)


class _InstanceNorm(torch.autograd.Function):
    """Forward as group norm with one channel a group, backward as batch norm of each sample: the faster kernels."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Tensor:
        batch, channels = x.shape[:2]
        y, mean, inverse_std = torch.native_group_norm(x, weight, bias, batch, channels, x[0, 0].numel(), channels, eps)
        ctx.save_for_backward(x, weight, mean, inverse_std)
        ctx.eps = eps
        return y

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        x, weight, mean, inverse_std = ctx.saved_tensors
        # As (voxel, channel), on which the derivative of this derivative is several times faster.
        gradients, inputs = (
            each.movedim(1, -1).reshape(len(x), -1, len(weight)).contiguous() for each in (gradient, x)
        )
        samples = [
            torch.ops.aten.native_batch_norm_backward(g, s, weight, None, None, m, r, True, ctx.eps, [True] * 3)
            for g, s, m, r in zip(gradients, inputs, mean, inverse_std, strict=True)
        ]
        of_x, of_weight, of_bias = zip(*samples, strict=True)
        joined = torch.stack(of_x).view(x.movedim(1, -1).shape).movedim(-1, 1)
        return joined, torch.stack(of_weight).sum(0), torch.stack(of_bias).sum(0), None


class ChannelsLastInstanceNorm(nn.Module):
    """CPU convolutions are fastest on channels-last tensors, which PyTorch's InstanceNorm copies to channels-first."""

    def __init__(self, stock: nn.InstanceNorm2d | nn.InstanceNorm3d) -> None:
        super().__init__()
        self.weight, self.bias, self.eps = stock.weight, stock.bias, stock.eps

    def forward(self, x: Tensor) -> Tensor:
        if x.device.type != "cpu":
            return functional.instance_norm(x, weight=self.weight, bias=self.bias, eps=self.eps)
        return _InstanceNorm.apply(channels_last(x), self.weight, self.bias, self.eps)


class FastConv3d(nn.Conv3d):
    """Chooses the kernel for float32 on a CPU."""

    def forward(self, x: Tensor) -> Tensor:
        if x.device.type != "cpu" or x.dtype != torch.float32 or torch.is_autocast_enabled("cpu"):
            return super().forward(x)
        if (self.kernel_size, self.stride, self.padding, self.groups) == ((1, 1, 1), (1, 1, 1), (0, 0, 0), 1):
            # PyTorch's own would leave channels-last, and every layer before it would pay for that going backward.
            return functional.linear(x.movedim(1, -1), self.weight.flatten(1), self.bias).movedim(-1, 1)
        if winograd.suits(self, x) and winograd.compiled():
            return winograd.convolution(x, self.weight, self.bias, self.dilation[0])
        # PyTorch gives a batch of one small volume, as in prediction, to a kernel that is up to nine times slower.
        if len(x) == 1 and torch.backends.mkldnn.is_available():
            return torch.ops.aten.mkldnn_convolution(
                x, self.weight, self.bias, self.padding, self.stride, self.dilation, self.groups
            )
        return super().forward(x)


def use_fast_layers(network: nn.Module) -> None:
    for parent in list(network.modules()):
        for name, child in parent.named_children():
            if type(child) is nn.Conv3d and child.padding_mode == "zeros" and not isinstance(child.padding, str):
                child.__class__ = FastConv3d
            elif (
                isinstance(child, nn.InstanceNorm2d | nn.InstanceNorm3d) and child.affine and child.running_mean is None
            ):
                setattr(parent, name, ChannelsLastInstanceNorm(child))

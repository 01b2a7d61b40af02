from contextlib import nullcontext

import numpy as np
import pytest
import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet
from torch import nn

from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.methods.step import Step
from nnunet_joint.networks.hetero_modal import HeteroModalUNet

TISSUE, LESION = torch.tensor([False, True, True, False]), torch.tensor([False, False, False, True])


@pytest.fixture(params=[2, 3], ids=["2d", "3d"])
def axes(request):
    return request.param


@pytest.fixture
def network(axes):
    torch.manual_seed(0)
    conv, norm = {2: (nn.Conv2d, nn.InstanceNorm2d), 3: (nn.Conv3d, nn.InstanceNorm3d)}[axes]
    options = {"norm_op": norm, "norm_op_kwargs": {"affine": True}, "deep_supervision": True, "nonlin": nn.LeakyReLU}
    return HeteroModalUNet(PlainConvUNet(2, 3, 8, conv, 3, [1, 2, 2], 1, 4, 1, **options))


@pytest.fixture
def make_step(network, axes):
    """A patient and a control, and as the target a patient's brighter T1 with a lesion in its first four rows."""
    data = torch.randn(3, 2, *[16] * axes)
    data[2] += 1
    data[..., -2:] = 0
    labels = torch.zeros(3, *[16] * axes, dtype=torch.long)
    labels[1], labels[2, :4] = 1 + (data[1, 0] > 0), 3
    labels[..., -2:] = -1
    truth = PartialLabels(labels, torch.stack([LESION, TISSUE | LESION, LESION]), TISSUE, LESION)
    patches = Batch(data, torch.tensor([[True, True], [True, False], [True, False]]), truth)

    def make(index=0, targets=patches[2:], partners=(1,)):
        logits, features = network(patches.data[:2], patches.present[:2], with_features=True)
        result, partners = Pass(logits[0], features), torch.tensor(partners, dtype=torch.long)
        rng = np.random.default_rng(index)
        return Step(network, nullcontext, patches[:2], result, targets, partners, [2.0] * axes, rng)

    return make

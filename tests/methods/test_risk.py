from contextlib import nullcontext

import pytest
import torch
from dynamic_network_architectures.architectures.unet import PlainConvUNet
from torch import nn

from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.objectives import OBJECTIVES
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.methods.jstabl import joint_risk
from nnunet_joint.networks.hetero_modal import HeteroModalUNet
from nnunet_joint.support import hardware


class Recorder(nn.Module):
    """Notes each sample that passes: its number, its modalities, and whether gradients flow."""

    def __init__(self):
        super().__init__()
        self.head, self.passes = nn.Conv2d(2, 3, 1), []

    def forward(self, x, present, with_features=False):
        self.passes += [
            (int(each[0, 0, 0]), int(row.sum()), torch.is_grad_enabled()) for each, row in zip(x, present, strict=True)
        ]
        logits = self.head(x * present[:, :, None, None])
        outputs = [logits, logits[..., ::2, ::2]]
        return (outputs, [x]) if with_features else outputs


def passes(objective, with_consistency):
    """Of a control (1), a patient with both modalities (2), and a patient with the shared one alone (3)."""
    tissue, lesion = torch.tensor([False, True, False]), torch.tensor([False, False, True])
    target = PartialLabels(torch.zeros(3, 4, 4).long(), torch.stack([tissue | lesion, lesion, lesion]), tissue, lesion)
    data = torch.arange(1.0, 4).view(3, 1, 1, 1).expand(3, 2, 4, 4)
    batch = Batch(data, torch.tensor([[True, False], [True, True], [True, False]]), target)
    network = Recorder()
    terms, _ = joint_risk(
        network, batch, OBJECTIVES[objective], with_consistency=with_consistency, autocast=nullcontext
    )
    assert ("consistency" in terms) == with_consistency
    return set(network.passes)


@pytest.mark.parametrize(("objective", "with_gradient"), [("marginal", False), ("paper", True)])
def test_consistency_adds_a_shared_pass_for_multimodal_patients_only(objective, with_gradient):
    supervised = {(1, 1, True), (2, 2, True), (3, 1, True)}
    assert passes(objective, with_consistency=False) == supervised
    assert passes(objective, with_consistency=True) == supervised | {(2, 1, with_gradient)}


@pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)
def test_mixed_precision_gives_every_weight_nearly_its_float32_gradient(objective):
    torch.manual_seed(0)
    options = {"norm_op": nn.InstanceNorm3d, "norm_op_kwargs": {"affine": True}, "deep_supervision": True}
    network = HeteroModalUNet(PlainConvUNet(2, 3, 8, nn.Conv3d, 3, [1, 2, 2], 1, 3, 1, nonlin=nn.LeakyReLU, **options))
    network.overlays = (2,)
    tissue, lesion = torch.tensor([False, True, False]), torch.tensor([False, False, True])
    data = torch.randn(2, 2, 12, 12, 12)
    labels = (data[:, 0] > 0) * torch.tensor([1, 2]).view(2, 1, 1, 1)
    target = PartialLabels(labels, torch.stack([tissue | lesion, lesion]), tissue, lesion)
    batch = Batch(data, torch.tensor([[True, False], [True, True]]), target)
    gradients = []
    for autocast in (nullcontext, lambda: torch.autocast("cpu", torch.bfloat16)):
        terms, _ = joint_risk(network, batch, objective, with_consistency=True, autocast=autocast)
        gradients.append(torch.autograd.grad(sum(terms.values()), list(network.parameters())))
    for exact, mixed in zip(*gradients, strict=True):
        assert (mixed - exact).norm() < 0.35 * exact.norm()


@pytest.mark.parametrize("native", [True, False])
def test_bf16_is_chosen_only_on_a_cpu_that_has_it(monkeypatch, native):
    monkeypatch.setattr(torch.cpu, "_is_avx512_bf16_supported", lambda: native)
    monkeypatch.setattr(torch.cpu, "_is_amx_tile_supported", lambda: False)
    monkeypatch.setattr(torch.backends.cpu, "get_cpu_capability", lambda: "AVX512")
    assert hardware.autocast_type("auto", torch.device("cpu")) == (torch.bfloat16 if native else None)
    assert hardware.autocast_type("auto", torch.device("cuda")) == torch.float16
    assert hardware.autocast_type("fp32", torch.device("cpu")) is None

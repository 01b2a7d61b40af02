from contextlib import nullcontext

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from nnunet_joint.losses import chunks
from nnunet_joint.losses.batch import Batch
from nnunet_joint.losses.objectives import OBJECTIVES
from nnunet_joint.losses.partial_labels import PartialLabels
from nnunet_joint.methods.jstabl import joint_risk

TISSUE, LESION = torch.tensor([False, True, True, False]), torch.tensor([False, False, False, True])
each_objective = pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)


def truth():
    labels = torch.randint(-1, 5, (2, 6, 7), generator=torch.Generator().manual_seed(0))
    return PartialLabels(labels, torch.stack([TISSUE | LESION, LESION]), TISSUE, LESION)


@each_objective
def test_loss_in_chunks_has_the_same_value_and_first_two_derivatives(objective, monkeypatch):
    logits, shared = torch.randn(2, 4, 6, 7).double().requires_grad_(), torch.randn(1, 4, 6, 7).double()
    results = []
    for values in (10**9, 40):
        monkeypatch.setattr(chunks, "MOST_VALUES", values)
        terms = objective.supervised(logits, truth()) | objective.consistency(logits, shared, truth()[1:], [1])
        loss = sum(terms.values())
        (plain,) = torch.autograd.grad(loss, logits, retain_graph=True)
        (first,) = torch.autograd.grad(loss, logits, create_graph=True)
        results.append([loss, plain, first, *torch.autograd.grad(first.square().sum(), logits)])
    torch.testing.assert_close(*results)


class Waits(TorchDispatchMode):
    """Notes the operations whose result, or its size, the host would have to fetch from a GPU."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        by_mask = function.__name__.startswith("index") and any(
            getattr(each, "dtype", None) == torch.bool for group in args if isinstance(group, list) for each in group
        )
        if by_mask or function.__name__.startswith(
            ("_local_scalar", "nonzero", "masked_select", "is_nonzero", "equal")
        ):
            self.seen.append(function)
        return function(*args, **kwargs or {})


@each_objective
def test_loss_waits_for_the_device_once(objective, monkeypatch):
    head, stock = torch.nn.Conv2d(2, 4, 1), torch.Tensor.tolist

    def network(x, present, with_features=False):
        outputs = [head(x), head(x[..., ::2, ::2])]
        return (outputs, [x]) if with_features else outputs

    batch = Batch(torch.randn(2, 2, 6, 7), torch.tensor([[True, False], [True, True]]), truth())
    with Waits() as waits:
        monkeypatch.setattr(torch.Tensor, "tolist", lambda self: waits.seen.append("tolist") or stock(self))
        terms, _ = joint_risk(network, batch, objective, with_consistency=True, autocast=nullcontext)
        sum(terms.values()).backward()
    assert "consistency" in terms
    assert waits.seen == ["tolist"]

"""What holds for every method, and for Augm."""

from dataclasses import replace

import pytest
import torch

from nnunet_joint.methods.adaptation import Schedule
from nnunet_joint.methods.adv import AdvSettings
from nnunet_joint.methods.augm import Augm, AugmSettings
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import Settings


@pytest.mark.parametrize(
    ("ramp", "weights"), [(0.4, [0, 0, 0.5, 1, 2, 2]), (0, [0, 2, 2, 2, 2, 2])], ids=["ramp", "jump"]
)
def test_weight_waits_then_rises(ramp, weights):
    schedule = Schedule(weight=2, start=0.2, ramp=ramp)
    assert [schedule.weight_at(each) for each in (0, 0.2, 0.3, 0.4, 0.7, 1)] == pytest.approx(weights)


def test_discriminator_warms_up_before_the_weight_rises():
    schedule = AdvSettings(weight=2, start=0.2, warm_up=0.1, ramp=0.4)
    assert [schedule.weight_at(each) for each in (0.25, 0.3, 0.5, 0.8)] == pytest.approx([0, 0, 1, 2])


@pytest.mark.parametrize("name", ADAPTATIONS)
def test_descending_a_methods_terms_lowers_them(name, network, make_step):
    method = ADAPTATIONS[name](network, getattr(Settings(augm=AugmSettings(symmetric=True)), name))
    optimiser, losses = torch.optim.SGD(network.parameters(), 1e-2), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(sum(method.terms(make_step()).values()))
        losses[-1].backward()
        optimiser.step()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("name", [name for name, method in ADAPTATIONS.items() if method.needs_targets])
def test_step_without_targets_or_without_brain_adds_nothing(name, network, make_step):
    method, targets = ADAPTATIONS[name](network, getattr(Settings(), name)), make_step().targets
    truth = replace(targets.truth, labels=torch.full_like(targets.truth.labels, -1))
    blank = replace(targets, data=torch.zeros_like(targets.data), truth=truth)
    for step in (make_step(targets=targets[:0], partners=()), make_step(targets=blank)):
        assert method.learn(step) == {}
        assert sum(method.terms(step).values()) == 0


def test_lesions_are_the_predicted_ones_where_no_label_shows_them(make_step):
    targets = make_step().targets
    truth = replace(targets.truth, labels=targets.truth.labels.clamp(max=0), known=targets.truth.known & False)
    step = make_step(targets=replace(targets, truth=truth))
    assert step.target_lesions.any()
    assert torch.equal(step.target_lesions, (step.target_logits.argmax(1) == 3) & targets.mask)
    assert torch.equal(make_step().target_lesions, targets.truth.labels == 3)


@pytest.mark.parametrize("symmetric", [False, True])
def test_augm_compares_the_control_with_its_copy(network, make_step, symmetric):
    step = make_step()
    loss = Augm(network, AugmSettings(symmetric=symmetric)).terms(step)["augm"]
    (gradient,) = torch.autograd.grad(loss, step.result.logits, materialize_grads=True)
    assert 0 < loss < 1
    assert gradient.flatten(1).any(1).tolist() == [False, symmetric]

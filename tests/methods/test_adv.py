from copy import deepcopy

import torch

from nnunet_joint.methods.adv import Adv, AdvSettings


def test_discriminator_learns_and_moves_no_weight_of_the_segmenter(network, make_step):
    method, before = Adv(network, AdvSettings(discriminator_lr=3e-3)), deepcopy(network.state_dict())
    figures = [method.learn(make_step(index)) for index in range(25)]
    assert figures[0]["discriminator_accuracy"] < 0.65 < figures[-1]["discriminator_accuracy"]
    assert all(parameter.grad is None for parameter in network.parameters())
    torch.testing.assert_close(network.state_dict(), before, rtol=0, atol=0)


def test_segmenter_fools_the_discriminator_and_moves_none_of_its_weights(network, make_step):
    method = Adv(network, AdvSettings(discriminator_lr=3e-3))
    for index in range(10):
        method.learn(make_step(index))
    method.settings = AdvSettings(discriminator_lr=0)
    before = method.learn(make_step())["discriminator"]
    method.zero_grad()
    method.terms(make_step())["adv"].backward()
    assert all(parameter.grad is None for parameter in method.parameters())
    assert all(parameter.grad is None for parameter in network.decoder.stages.parameters())
    torch.optim.Adam(network.parameters(), 1e-3).step()
    assert method.learn(make_step())["discriminator"] > before


def test_discriminator_sees_nothing_of_a_lesion_or_its_margin(network, make_step):
    step = make_step()
    loss = Adv(network, AdvSettings()).terms(step)["adv"]
    # The features' own gradient would also hold what flows back from the coarser stages.
    (gradient,) = torch.autograd.grad(loss, step.target_features[-1])
    assert not gradient[:, :, :1].any()
    assert gradient[:, :, 2:].any()
    assert step.target_healthy[0].flatten(1).any(1).tolist() == [False] * 7 + [True] * 9

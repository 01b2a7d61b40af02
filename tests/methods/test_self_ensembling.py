import numpy as np
import pytest
import torch

from nnunet_joint.methods import self_ensembling
from nnunet_joint.methods.self_ensembling import SelfEnsembling, SelfEnsemblingSettings, elastic_positions, perturb


@pytest.mark.parametrize(("total", "alpha"), [(200, 0.75), (500, 0.9), (10, 0)])
def test_teacher_is_the_moving_average_with_a_rate_that_scales_with_the_run(network, total, alpha):
    method, expected = SelfEnsembling(network, SelfEnsemblingSettings(memory=0.02)), 0
    for index in range(14):
        with torch.no_grad():
            for parameter in network.parameters():
                parameter.add_(torch.randn_like(parameter), alpha=0.1)
        method.follow(network, total)
        rate = min(alpha, index / (index + 1))
        expected = rate * expected + (1 - rate) * torch.nn.utils.parameters_to_vector(network.parameters())
    torch.testing.assert_close(torch.nn.utils.parameters_to_vector(method.teacher.parameters()), expected)


def test_teacher_starts_from_the_weights_of_its_first_step_and_predicts_nothing_before(network, make_step):
    method = SelfEnsembling(network, SelfEnsemblingSettings(predict_with="teacher"))
    assert method.predicting_weights() is None
    network.load_state_dict({key: 2 * value for key, value in network.state_dict().items()})
    method.learn(make_step(0))
    torch.testing.assert_close(method.teacher.state_dict(), network.state_dict())


def test_loss_is_the_squared_difference_among_voxels_and_classes_without_labels(network, make_step, monkeypatch):
    monkeypatch.setattr(self_ensembling, "_view", lambda batch, *_: batch.data)
    monkeypatch.setattr(self_ensembling, "_ELASTIC_SIZE_MM", 0)
    method, step = SelfEnsembling(network, SelfEnsemblingSettings(balanced=False)), make_step()
    method.teacher.decoder.seg_layers[-1].weight.mul_(-1)
    student, teacher = (each(step.targets.data, step.targets.present)[0][:, :3] for each in (network, method.teacher))
    expected = (student.softmax(1) - (2 * teacher).softmax(1)).square().sum(1)[step.targets.truth.labels == 0].mean()
    loss = method.terms(step)["self_ensembling"]
    torch.testing.assert_close(loss, expected, rtol=1e-3, atol=0)
    loss.backward()
    assert all(parameter.grad is None for parameter in method.parameters())


def test_balanced_loss_is_that_of_blocks_around_equally_many_voxels_of_each_class(network, make_step, monkeypatch):
    monkeypatch.setattr(self_ensembling, "_view", lambda batch, *_: batch.data)
    monkeypatch.setattr(self_ensembling, "_ELASTIC_SIZE_MM", 0)
    monkeypatch.setattr(self_ensembling, "_SPECK_MM", 2)
    method, step = SelfEnsembling(network, SelfEnsemblingSettings(sharpening=1)), make_step()
    method.teacher.decoder.seg_layers[-1].weight.mul_(-1)
    student, teacher = (each(step.targets.data, step.targets.present)[0][:, :3] for each in (network, method.teacher))
    scored = step.targets.truth.labels == 0
    errors, found = (student.softmax(1) - teacher.softmax(1)).square().sum(1) * scored, teacher.argmax(1)
    sums = torch.zeros(2)
    for label in found[scored].unique():
        centres = (scored & (found == label)).nonzero().tolist()
        for _, *centre in centres:
            block = (0, *(slice(max(each - 4, 0), each + 5) for each in centre))
            sums += torch.stack([errors[block].sum(), scored[block].sum()]).detach() / len(centres)
    expected = sums[0] / sums[1]
    assert expected.item() != pytest.approx(errors[scored].mean().item(), rel=0.004)
    torch.testing.assert_close(method.terms(step)["self_ensembling"], expected, rtol=1e-3, atol=0)


def test_balancing_gives_no_weight_of_its_own_to_a_lesion_or_a_speck():
    labels, is_lesion = torch.tensor([0] * 8 + [1] * 4 + [2] + [3] * 2), torch.tensor([False, False, False, True])
    weights = self_ensembling._weigh_by_class(labels, torch.ones(15), is_lesion, 2)
    assert weights.tolist() == [1 / 8] * 8 + [1 / 4] * 4 + [1 / 2] + [1 / 8] * 2


def test_views_stay_within_the_papers_ranges():
    rng = np.random.default_rng(0)
    flat, brain = np.zeros((20, 20), np.float32), np.ones((20, 20), bool)
    views = np.array([perturb(flat, brain, rng) for _ in range(200)])
    assert 0.18 < np.abs(views.mean((1, 2))).max() < 0.22
    assert views.std((1, 2)).mean() == pytest.approx(0.05, abs=0.005)
    moved = (elastic_positions((20, 30), (2, 1), rng)[..., ::-1] + 1) / 2 * (19, 29)
    np.testing.assert_allclose(np.abs(moved - np.moveaxis(np.indices((20, 30)), 0, -1)).max((0, 1)), [1, 2], atol=1e-3)

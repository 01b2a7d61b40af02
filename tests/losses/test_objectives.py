"""Classes here: 0 background, 1 and 2 tissue, 3 and 4 lesion, 5 ignore."""

import numpy as np
import pytest
import torch
from scipy.special import softmax

from nnunet_joint.losses.objectives import OBJECTIVES
from nnunet_joint.losses.partial_labels import PartialLabels

TISSUE = torch.tensor([False, True, True, False, False])
LESION = torch.tensor([False, False, False, True, True])
VOXELS = 40

each_objective = pytest.mark.parametrize("objective", OBJECTIVES.values(), ids=OBJECTIVES)


def batch(kinds, seed=0, extra=()):
    """Random logits, and labels for samples that are a control (c) or a patient (p)."""
    rng = np.random.default_rng(seed)
    labels = [rng.choice([0, *((1, 2) if kind == "c" else (3, 4)), *extra], VOXELS) for kind in kinds]
    known = torch.stack([TISSUE | LESION if kind == "c" else LESION for kind in kinds])
    logits = torch.from_numpy(rng.normal(size=(len(kinds), 5, VOXELS)))
    return logits, PartialLabels(torch.from_numpy(np.stack(labels)), known, TISSUE, LESION)


def loss(objective, logits, target):
    return sum(objective.supervised(logits, target).values())


def eq5(u, v):
    return 2 * np.abs(u - v).sum() / (u + v + np.abs(u - v)).sum()


@each_objective
@pytest.mark.parametrize("seed", range(5))
def test_lesion_scan_never_penalises_predicted_tissue(objective, seed):
    logits, target = batch("cp", seed)
    # On the patient, hand the probability of background and both tissues to one of them, voxel by voxel.
    p = logits.softmax(1)
    winner = torch.randint(3, (VOXELS,), generator=torch.Generator().manual_seed(seed))
    p[1, :3] = p[1, :3].sum(0) * torch.nn.functional.one_hot(winner, 3).T + 1e-15
    torch.testing.assert_close(loss(objective, p.log(), target), loss(objective, logits, target))


@each_objective
def test_false_lesion_on_a_patient_is_penalised(objective):
    logits, target = batch("p")
    worse = logits.clone()
    worse[0, 3, target.labels[0] == 0] += 3
    assert loss(objective, worse, target) > loss(objective, logits, target)


@each_objective
@pytest.mark.parametrize("label", [1, 3])
def test_fully_labelled_scan_teaches_tissue_and_lesion(objective, label):
    logits, target = batch("c", extra=(3,))
    missed = 1000.0 * torch.nn.functional.one_hot(target.labels * (target.labels != label), 5).movedim(-1, 1)
    assert loss(objective, missed.to(logits), target) > 0.2


@each_objective
def test_ignored_voxels_have_no_gradient(objective):
    logits, target = batch("cp", extra=(5,))
    loss(objective, logits.requires_grad_(), target).backward()
    by_voxel = logits.grad.abs().sum(1)
    assert torch.all(by_voxel[target.labels == 5] == 0)
    assert torch.all(by_voxel[target.labels != 5] > 0)


@each_objective
def test_perfect_prediction_costs_nothing(objective):
    _, target = batch("cp", extra=(-1,))
    logits = 1000.0 * torch.nn.functional.one_hot(target.labels.clamp(min=0), 5).movedim(-1, 1)
    assert loss(objective, logits, target).item() == pytest.approx(0, abs=1e-6)


def test_paper_objective_is_equation_18():
    logits, target = batch("cpcp")
    shared = batch("pp", seed=1)[0]
    p, q, y = softmax(logits.numpy(), 1), softmax(shared.numpy(), 1), target.labels.numpy()
    pairs = [
        sum(eq5(p[patient, c], 1.0 * (y[patient] == c)) / 4 for c in (3, 4))
        + sum(eq5(p[patient, c], q[pair, c]) / 4 for c in (1, 2))
        + sum(eq5(p[control, c], 1.0 * (y[control] == c)) / 4 for c in (1, 2))
        for pair, (control, patient) in enumerate([(0, 1), (2, 3)])
    ]
    paper, patients = OBJECTIVES["paper"], target.lacks_tissue
    terms = paper.supervised(logits, target) | paper.consistency(logits[patients], shared, target[patients])
    assert sum(terms.values()).item() == pytest.approx(np.mean(pairs))


def test_marginal_objective_equals_a_voxel_by_voxel_reference():
    logits, target = batch("cp", extra=(-1, 5))
    p, y = softmax(logits.numpy(), 1), target.labels.numpy()
    likelihoods = [
        p[s, :3, i].sum() if (s, y[s, i]) == (1, 0) else p[s, max(y[s, i], 0), i] for s, i in np.argwhere(y != 5)
    ]
    kept = y != 5
    tissue = np.mean([eq5(p[0, c][kept[0]], 1.0 * (y[0] == c)[kept[0]]) for c in (1, 2)])
    lesion = np.mean([eq5(p[:, c][kept], 1.0 * (y == c)[kept]) for c in (3, 4)])
    union = eq5(p[:, 3:].sum(1)[kept], 1.0 * (y >= 3)[kept])
    terms = OBJECTIVES["marginal"].supervised(logits, target)
    assert terms["cross_entropy"].item() == pytest.approx(-np.log(likelihoods).mean())
    assert terms["jaccard"].item() == pytest.approx(tissue + (lesion + union) / 2)


def test_tissue_outside_a_patients_brain_is_penalised():
    logits, target = batch("p", extra=(-1,))
    loss(OBJECTIVES["marginal"], logits.requires_grad_(), target).backward()
    outside = target.labels[0] == -1
    assert torch.all(logits.grad[0, 1, outside] > logits.grad[0, 0, outside])


def test_marginal_teacher_is_fixed_and_silent_inside_the_lesion():
    student, target = batch("p")
    teacher = batch("p", seed=1)[0].requires_grad_()
    OBJECTIVES["marginal"].consistency(student.requires_grad_(), teacher, target)["consistency"].backward()
    assert teacher.grad is None
    assert torch.all(student.grad[0, :, target.labels[0] > 0] == 0)
    assert torch.all(student.grad[0, 3:] == 0)
    assert torch.all(student.grad[0, :3, target.labels[0] == 0] != 0)


@each_objective
def test_consistency_is_least_where_the_passes_agree(objective):
    teacher, target = batch("pp")
    other = teacher + 0.3 * batch("pp", seed=1)[0]
    assert (
        objective.consistency(teacher, teacher, target)["consistency"]
        < objective.consistency(other, teacher, target)["consistency"]
    )


def as_sets(target):
    """Both tissues as label 1, and both lesions as label 3."""
    table = torch.tensor([0, 1, 1, 3, 3])
    return PartialLabels(table[target.labels], target.known, TISSUE, LESION, table.expand(len(target.known), -1))


@each_objective
@pytest.mark.parametrize("seed", range(3))
def test_label_of_a_set_scores_the_sum_of_its_classes_and_not_their_shares(objective, seed):
    logits, target = batch("cp", seed)
    p, share = logits.softmax(1), torch.rand(2, VOXELS, generator=torch.Generator().manual_seed(seed))
    for first in (1, 3):
        p[:, first : first + 2] = p[:, first : first + 2].sum(1, keepdim=True) * torch.stack([share, 1 - share], 1)
    torch.testing.assert_close(loss(objective, p.log(), as_sets(target)), loss(objective, logits, as_sets(target)))
    assert not torch.isclose(loss(objective, p.log(), target), loss(objective, logits, target))
    perfect = 1000.0 * torch.nn.functional.one_hot(target.labels, 5).movedim(-1, 1)
    assert loss(objective, perfect, as_sets(target)).item() == pytest.approx(0, abs=1e-6)


def test_cross_entropy_of_sets_is_that_of_a_network_with_the_coarse_classes():
    logits, target = batch("c", extra=(3, 4))
    coarse = torch.stack([logits[:, 0], logits[:, 1:3].logsumexp(1), logits[:, 3:].logsumexp(1)], 1)
    expected = torch.nn.functional.cross_entropy(coarse, (target.labels + 1) // 2)
    torch.testing.assert_close(OBJECTIVES["marginal"].supervised(logits, as_sets(target))["cross_entropy"], expected)

"""The joint risk, as the paper has it and as we train it by default.

Both come in two parts. `supervised` scores logits against partial labels. `consistency` carries tissue over from the
pass on the shared modality to the pass on all modalities, for samples without tissue labels. Logits are
(batch, class, *space); the results are scalar terms by name, whose sum is the loss.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from nnunet_joint.losses.batch import take_samples
from nnunet_joint.losses.chunks import sum_in_chunks
from nnunet_joint.losses.jaccard import from_sums, hard_jaccard_distance, jaccard_sums
from nnunet_joint.losses.partial_labels import PartialLabels

Terms = dict[str, Tensor]
Pool = Callable[[Tensor], Tensor]
"""From sums over this batch to sums over the batches of all processes."""


class Objective(Protocol):
    trains_shared_pass: bool
    """Whether `consistency` sends gradients through the pass on the shared modality."""

    def supervised(self, logits: Tensor, target: PartialLabels, pooled: Pool = torch.clone) -> Terms: ...

    def consistency(
        self, logits: Tensor, shared_logits: Tensor, target: PartialLabels, samples: Sequence[int] | None = None
    ) -> Terms:
        """`samples` are those of the `logits` that the others are of, by default all."""


class PaperObjective:
    """Eq. 18 of Dorent et al. 2021, with the class weights of their section 6.2.

        L = L^L(h(x_l), y_l) + L^T(h(x_l), h(x_l^s)) + L^T(h(x_c^s), y_c)

    x^s is the shared modality alone. Each term is the Jaccard distance of a sample, averaged over the samples that it
    applies to.
    """

    trains_shared_pass = True

    def supervised(self, logits: Tensor, target: PartialLabels, pooled: Pool = torch.clone) -> Terms:
        def sums(chunk: Tensor, voxels: slice) -> Tensor:
            part = target.part(voxels)
            u = part.merged(_probabilities(chunk)) * part.scored()
            return jaccard_sums(u, torch.zeros_like(u).scatter_(1, part.index(), part.certain().to(u.dtype)), (2,))

        totals = sum_in_chunks(sums, logits)
        controls = target.shows_tissue
        # A sample that shows both tissue and a lesion enters both terms.
        patients = (target.known.any(1) & ~controls) | target.lesions().flatten(1).any(1)
        terms = {}
        for name, classes, samples in (("tissue", target.tissue, controls), ("lesion", target.lesion, patients)):
            weights = _shares(classes) / 2 * target.set_sizes * target.known * samples[:, None]
            total, count = pooled(torch.stack([from_sums(totals, weights).sum(), samples.sum()]))
            terms[name] = total / count.clamp(min=1)
        return terms

    def consistency(
        self, logits: Tensor, shared_logits: Tensor, target: PartialLabels, samples: Sequence[int] | None = None
    ) -> Terms:
        def sums(chunk: Tensor, _: slice) -> Tensor:
            u, v = _probabilities(chunk).split(len(shared_logits))
            return jaccard_sums(u, v, (2,))

        both = torch.cat([_select(logits, samples), shared_logits])
        return {"consistency": from_sums(sum_in_chunks(sums, both), _shares(target.tissue) / 2).mean()}


class MarginalObjective:
    """The same decomposition, made stable for small batches. documentation/method.md gives the reasons.

    Jaccard is pooled over the batch and joined by cross-entropy. Label 0 is scored against the summed probability of
    every class that it may hide, and a set's label against that of its classes. The shared pass is a fixed teacher,
    and only where no label speaks.
    """

    trains_shared_pass = False

    def supervised(self, logits: Tensor, target: PartialLabels, pooled: Pool = torch.clone) -> Terms:
        def sums(chunk: Tensor, voxels: slice) -> Tensor:
            # Against hard labels, Jaccard needs only sums, which is several times cheaper than one-hot maps.
            part = target.part(voxels)
            p = part.merged(_probabilities(chunk))
            index = part.index()
            certain = part.certain()
            scored = part.scored().to(p.dtype)
            of_label = p.gather(1, index)
            groups = torch.stack([~part.known, part.lesion & part.known], 1).to(p.dtype)
            hidden, of_any_lesion = (groups @ p).split(1, 1)
            likelihood = torch.where(part.unlabelled(), hidden, of_label).clamp(min=1e-20).log()

            def by_label(values: Tensor) -> Tensor:
                return p.new_zeros(p.shape[:2]).scatter_add(1, index[:, 0], (values * certain)[:, 0])

            predicted = (p @ scored.mT)[:, :, 0] * part.known
            by_labels = torch.stack([by_label(of_label), by_label(of_any_lesion), predicted, by_label(scored)])
            # A label's sums as a single class, and as a set.
            is_set = part.set_sizes > 1
            by_levels = (by_labels[:, None] * torch.stack([~is_set, is_set])).sum(2)
            return torch.cat([by_levels.flatten(), torch.stack([(likelihood * scored).sum(), scored.sum()])])

        by_levels, (log_likelihood, voxels) = pooled(sum_in_chunks(sums, logits)).split([8 * len(target.tissue), 2])
        overlap, any_lesion, predicted, true = by_levels.view(4, 2, -1)
        tissues = torch.stack([_shares(target.tissue), _shares(target.tissue & (predicted[1] > 0))])
        labels = hard_jaccard_distance(overlap, predicted, true) * (tissues + _shares(target.lesion) / 2)
        # Classes of lesion can be impossible to tell apart when modalities are missing; their union still counts.
        union = hard_jaccard_distance(*((each * target.lesion).sum() for each in (any_lesion, predicted, true)))
        return {"cross_entropy": -log_likelihood / voxels.clamp(min=1), "jaccard": labels.sum() + union / 2}

    def consistency(
        self, logits: Tensor, shared_logits: Tensor, target: PartialLabels, samples: Sequence[int] | None = None
    ) -> Terms:
        # Both passes choose among background and the tissues without labels, so the teacher's lesions play no part.
        choices = (~target.known & ~target.lesion)[:, :, None]
        shared = shared_logits.detach().flatten(2)

        def sums(chunk: Tensor, voxels: slice) -> Tensor:
            log_p, log_teacher = (
                _flat(each).masked_fill(~choices, NEVER).log_softmax(1)
                for each in (_select(chunk, samples), shared[..., voxels])
            )
            return (log_teacher.exp() * target.part(voxels).unlabelled() * log_p).sum()

        return {"consistency": -sum_in_chunks(sums, logits) / target.labels.numel()}


OBJECTIVES: dict[str, Objective] = {"marginal": MarginalObjective(), "paper": PaperObjective()}

# A logit that rules a class out. A lower one would underflow, which is slow on CPUs.
NEVER = -40.0


def _select(logits: Tensor, samples: Sequence[int] | None) -> Tensor:
    return logits if samples is None else take_samples(logits, samples)


def _flat(logits: Tensor) -> Tensor:
    """(batch, class, voxel), in at least single precision."""
    return logits.flatten(2).to(torch.promote_types(logits.dtype, torch.float32)).contiguous()


def _probabilities(logits: Tensor) -> Tensor:
    return _flat(logits).softmax(1)


def _shares(classes: Tensor) -> Tensor:
    """Equal weights for the chosen classes that sum to 1."""
    return classes / classes.sum().clamp(min=1)

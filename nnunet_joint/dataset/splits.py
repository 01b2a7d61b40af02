"""Cross-validation folds that are stratified by source and never divide a subject."""

import random
from collections.abc import Iterable, Mapping, Sequence

from nnunet_joint.dataset.description import JointDataset, TrainingCase

FOLDS = 5


def make_splits(dataset: JointDataset) -> list[dict[str, list[str]]]:
    """Folds of the reference cases, as in nnU-Net's `splits_final.json`. Under five subjects give fewer folds."""
    cases = sorted(dataset.joint.cases.items())
    training = {name: case for name, case in cases if not case.test and dataset.is_reference(name)}
    source_of_subject = {case.subject: case.source for case in training.values()}
    subjects = sorted(source_of_subject)
    random.Random(12345).shuffle(subjects)
    # Dealing the subjects out source by source balances both each source and the folds' sizes.
    subjects.sort(key=source_of_subject.__getitem__)
    fold_of = {subject: index % FOLDS for index, subject in enumerate(subjects)}
    return [
        {
            "train": [name for name, case in training.items() if fold_of[case.subject] != fold],
            "val": [name for name, case in training.items() if fold_of[case.subject] == fold],
        }
        for fold in range(min(FOLDS, len(subjects)))
    ]


def complete_split(
    dataset: JointDataset, training: Sequence[str], validation: Sequence[str]
) -> tuple[list[str], list[str]]:
    """Place the cases that only serve training, whether a split lists them or not.

    A derived scan trains where its original does, and an unlabelled one unless its subject is held out.
    """
    cases = dataset.joint.cases
    trained, validated = (list(filter(dataset.is_reference, side)) for side in (training, validation))
    originals = set(trained)
    held_out = {cases[name].subject for name in validated if name not in originals}
    further = [
        name
        for name, case in sorted(cases.items())
        if not (case.test or dataset.is_reference(name) or case.subject in held_out)
        and (case.derived_from is None or case.derived_from in originals)
    ]
    return trained + further, validated


def shared_subjects(cases: Mapping[str, TrainingCase], one_side: Iterable[str], other_side: Iterable[str]) -> list[str]:
    return sorted({cases[name].subject for name in one_side} & {cases[name].subject for name in other_side})

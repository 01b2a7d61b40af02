"""Cross-validation folds that are stratified by source and never divide a subject."""

import random
from collections.abc import Iterable, Mapping

from nnunet_joint.dataset.description import Case

FOLDS = 5


def make_splits(cases: Mapping[str, Case]) -> list[dict[str, list[str]]]:
    """Folds of the training cases, as in nnU-Net's `splits_final.json`. Fewer than five subjects give fewer folds."""
    training = {name: case for name, case in sorted(cases.items()) if not case.test}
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


def shared_subjects(cases: Mapping[str, Case], one_side: Iterable[str], other_side: Iterable[str]) -> list[str]:
    return sorted({cases[name].subject for name in one_side} & {cases[name].subject for name in other_side})

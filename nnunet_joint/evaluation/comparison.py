"""Several models on the same cases, compared by paired tests."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.stats import wilcoxon

from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.scores import Score

METRICS = {
    "dice": "Dice",
    "hd95_mm": "HD95, mm",
    "asd_mm": "Average surface distance, mm",
    "lesion_f1": "Lesion-wise F1",
    "volume_error_ml": "Volume error, ml",
}


@dataclass(frozen=True)
class PairedTest:
    """Over the cases in which the metric is defined for both models. The difference is `model` minus `other`."""

    metric: str
    source: str
    name: str
    model: str
    other: str
    pairs: int
    median_difference: float
    p: float
    p_holm: float = math.nan


def model_names(folders: Sequence[Path]) -> dict[str, Path]:
    """Each folder by the shortest end of its path that tells it from the others."""
    paths = [folder.absolute() for folder in folders]
    if len({path.resolve() for path in paths}) < len(paths):
        raise InputError("-i names one folder twice. Give each model's predictions once.")
    depth = next(n for n in range(1, 999) if len({path.parts[-n:] for path in paths}) == len(paths))
    return {"/".join(path.parts[-depth:]): folder for path, folder in zip(paths, folders, strict=True)}


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's adjustment, which holds the chance of any false finding whatever the tests' dependence."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(np.asarray(p_values)[order] * np.arange(len(order), 0, -1)).clip(max=1)
    return adjusted[np.argsort(order)].tolist()


def paired_tests(scores: Mapping[str, Sequence[Score]]) -> list[PairedTest]:
    """Two-sided Wilcoxon signed-rank tests. All tests of one metric are a family, and are corrected together."""
    tests = []
    for metric in METRICS:
        family = []
        for (source, name), by_model in values_by_class(scores, metric).items():
            for (model, one), (other, two) in combinations(by_model.items(), 2):
                # Rounding keeps equal differences tied.
                differences = np.round([one[case] - two[case] for case in one if case in two], 10)
                if len(differences):
                    p = float(wilcoxon(differences[differences != 0]).pvalue) if differences.any() else 1.0
                    median = float(np.median(differences))
                    family.append(PairedTest(metric, source, name, model, other, len(differences), median, p))
        adjusted = holm([test.p for test in family])
        tests += [replace(test, p_holm=p) for test, p in zip(family, adjusted, strict=True)]
    return tests


def values_by_class(
    scores: Mapping[str, Sequence[Score]], metric: str
) -> dict[tuple[str, str], dict[str, dict[str, float]]]:
    """The defined values by source and class, then model, then case."""
    values: dict[tuple[str, str], dict[str, dict[str, float]]] = {}
    for model, each in scores.items():
        for score in each:
            value = getattr(score, metric)
            if not math.isnan(value):
                values.setdefault((score.source, score.name), {}).setdefault(model, {})[score.case] = value
    return values

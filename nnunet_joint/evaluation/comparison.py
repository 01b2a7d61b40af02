"""Several models on the same cases: paired tests and box plots."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cbook import boxplot_stats
from matplotlib.ticker import MaxNLocator
from scipy.stats import wilcoxon

from nnunet_joint.errors import InputError
from nnunet_joint.evaluation.scores import Score
from nnunet_joint.reports.pages import write_page
from nnunet_joint.support.tables import write_table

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
        for (source, name), by_model in _values(scores, metric).items():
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


def write_comparison(folder: Path, scores: Mapping[str, Sequence[Score]], tests: Sequence[PairedTest]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rows = ([model, *astuple(score)] for model, each in scores.items() for score in each)
    write_table(folder / "scores.csv", ["model", *(each.name for each in fields(Score))], rows)
    write_table(folder / "tests.csv", [each.name for each in fields(PairedTest)], map(astuple, tests))
    plots = {
        metric: [
            {"source": source, "name": name, **_plot(by_model)}
            | {"tests": [test for test in tests if (test.metric, test.source, test.name) == (metric, source, name)]}
            for (source, name), by_model in _values(scores, metric).items()
        ]
        for metric in METRICS
    }
    write_page(folder / "comparison.html", "comparison.html", models=list(scores), titles=METRICS, plots=plots)


def _values(scores: Mapping[str, Sequence[Score]], metric: str) -> dict[tuple[str, str], dict[str, dict[str, float]]]:
    """The defined values by source and class, then model, then case."""
    values: dict[tuple[str, str], dict[str, dict[str, float]]] = {}
    for model, each in scores.items():
        for score in each:
            if not math.isnan(value := getattr(score, metric)):
                values.setdefault((score.source, score.name), {}).setdefault(model, {})[score.case] = value
    return values


def _plot(by_model: Mapping[str, Mapping[str, float]]) -> dict[str, Any]:
    values = [value for cases in by_model.values() for value in cases.values()]
    low, high = min(values), max(values)
    ticks = np.round(MaxNLocator(5).tick_values(low, high if high - low > 1e-6 else low + 1), 10).tolist()
    boxes = {model: (boxplot_stats(np.array([*cases.values()]))[0], cases) for model, cases in by_model.items()}
    return {"ticks": ticks, "boxes": boxes}

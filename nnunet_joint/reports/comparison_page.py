"""The tables and the page that compare several models."""

from collections.abc import Mapping, Sequence
from dataclasses import astuple, fields
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.cbook import boxplot_stats
from matplotlib.ticker import MaxNLocator

from nnunet_joint.evaluation.comparison import METRICS, PairedTest, values_by_class
from nnunet_joint.evaluation.scores import Score
from nnunet_joint.reports.pages import write_page
from nnunet_joint.support.tables import write_table


def write_comparison(folder: Path, scores: Mapping[str, Sequence[Score]], tests: Sequence[PairedTest]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    rows = ([model, *astuple(score)] for model, each in scores.items() for score in each)
    write_table(folder / "scores.csv", ["model", *(each.name for each in fields(Score))], rows)
    write_table(folder / "tests.csv", [each.name for each in fields(PairedTest)], map(astuple, tests))
    plots = {metric: _plots_of(metric, scores, tests) for metric in METRICS}
    write_page(folder / "comparison.html", "comparison.html", models=list(scores), titles=METRICS, plots=plots)


def _plots_of(metric: str, scores: Mapping[str, Sequence[Score]], tests: Sequence[PairedTest]) -> list[dict[str, Any]]:
    plots = []
    for (source, name), by_model in values_by_class(scores, metric).items():
        own_tests = [test for test in tests if (test.metric, test.source, test.name) == (metric, source, name)]
        plots.append({"source": source, "name": name, "tests": own_tests} | _box_plot(by_model))
    return plots


def _box_plot(by_model: Mapping[str, Mapping[str, float]]) -> dict[str, Any]:
    values = [value for cases in by_model.values() for value in cases.values()]
    low, high = min(values), max(values)
    ticks = np.round(MaxNLocator(5).tick_values(low, high if high - low > 1e-6 else low + 1), 10).tolist()
    boxes = {model: (boxplot_stats(np.array([*cases.values()]))[0], cases) for model, cases in by_model.items()}
    return {"ticks": ticks, "boxes": boxes}

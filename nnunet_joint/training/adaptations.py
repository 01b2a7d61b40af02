"""The adaptations of a run: their terms in each step, their views in the loader's workers, and their state."""

import multiprocessing
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nnunet_joint.dataset.description import JointDataset
from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.objectives import Terms
from nnunet_joint.methods.adaptation import Adaptation, Schedule
from nnunet_joint.methods.method import Loaded, Run
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.step import Step
from nnunet_joint.training.sampling import to_batch

_STATE = "joint_adaptation"


def apart(patches: Batch, loaded: Loaded) -> tuple[Batch, Batch]:
    """The labelled patches, and the targets that follow them."""
    count = len(patches) - len(loaded["partners"])
    return patches[:count], patches[count:]


@dataclass(frozen=True)
class ViewMaker:
    """Runs in a worker, so that the GPU need not wait for the views. `progress` is shared with the trainer."""

    dataset: JointDataset
    settings: Mapping[str, Schedule]
    spacing_mm: list[float]
    progress: Any = field(default_factory=lambda: multiprocessing.RawValue("d", 0))

    def __call__(self, **loaded: Any) -> dict[str, Any]:
        rng = np.random.default_rng(np.random.randint(2**31))
        labelled, targets = apart(to_batch(loaded, self.dataset, torch.device("cpu")), loaded)
        started = {ADAPTATIONS[name]: each for name, each in self.settings.items() if self.progress.value >= each.start}
        views = {
            kind.__name__: kind.views(each, labelled, targets, self.spacing_mm, rng) for kind, each in started.items()
        }
        return loaded | {"views": views}


class Adaptations:
    """`own` is the trainer's, which joins those of the setting `adaptations`."""

    def __init__(self, run: Run, own: str, device: torch.device) -> None:
        names = [name for name in ADAPTATIONS if name in (own, *run.settings.adaptations)]
        settings = {name: getattr(run.settings, name) for name in names}
        self.run = run
        self.by_name: dict[str, Adaptation] = {n: ADAPTATIONS[n](run.model, s).to(device) for n, s in settings.items()}
        self.view_maker = ViewMaker(run.dataset, settings, run.configuration_manager.spacing) if names else None

    def added(
        self, labelled: Batch, result: Pass | None, targets: Batch, loaded: Loaded, *, learn: bool
    ) -> tuple[Terms, Terms]:
        """The weighted terms, and figures for the log. If they `learn`, they update their own parameters first."""
        run, terms, figures = self.run, Terms(), Terms()
        if self.view_maker is None or result is None:
            return terms, figures
        self.view_maker.progress.value, seed = run.progress, run.settings.seed
        step = Step(
            *(run.model, run.autocast, labelled, result, targets),
            partners=loaded["partners"].to(labelled.data.device, non_blocking=True),
            spacing_mm=run.configuration_manager.spacing,
            # Seeded anew in each step, so that no checkpoint has to hold a generator.
            rng=np.random.default_rng(None if seed is None else [seed, run.steps_done, run.local_rank]),
            views=loaded.get("views", {}),
        )
        for each in self._started():
            figures |= each.learn(step) if learn else {}
            if weight := each.settings.weight_at(run.progress):
                figures |= (own := each.terms(step))
                terms |= {name: weight * value for name, value in own.items()}
        return terms, figures

    def follow(self) -> None:
        for each in self._started():
            each.follow(self.run.model, self.run.steps)

    @contextmanager
    def predicting(self) -> Iterator[dict[str, Any]]:
        """Give the network the weights that predict. Yields what a checkpoint needs beside those to go on."""
        model, adaptations = self.run.model, self.by_name
        weights = next(filter(None, (each.predicting_weights() for each in adaptations.values())), None)
        trained: dict[str, Tensor] | None = None if weights is None else deepcopy(model.state_dict())
        state = {"methods": {name: each.state_dict() for name, each in adaptations.items()}, "trained": trained}
        if weights is not None:
            model.load_state_dict(weights)
        try:
            yield {_STATE: state} if adaptations else {}
        finally:
            if trained is not None:
                model.load_state_dict(trained)

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        """From a plain run's checkpoint they start anew, so that runs can share the part in which they rest."""
        if not self.by_name or (saved := checkpoint.get(_STATE)) is None:
            return
        for name, each in self.by_name.items():
            each.load_state_dict(saved["methods"][name])
        if saved["trained"] is not None:
            self.run.model.load_state_dict(saved["trained"])

    def _started(self) -> list[Adaptation]:
        return [each for each in self.by_name.values() if self.run.progress >= each.settings.start]

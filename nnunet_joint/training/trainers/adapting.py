"""Runs the methods of domain adaptation inside a joint trainer."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from nnunet_joint.adaptation.method import Adaptation
from nnunet_joint.adaptation.registry import METHODS, MethodName
from nnunet_joint.adaptation.step import Step
from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.training import preflight
from nnunet_joint.training.sampling import to_batch
from nnunet_joint.training.trainers.base import JointTrainer

_STATE = "joint_adaptation"


class AdaptingTrainer(JointTrainer):
    """Adds the terms of its own method, and of those in the setting `adaptations`, to the risk."""

    own_method: ClassVar[MethodName | None] = None

    @property
    def method_names(self) -> list[MethodName]:
        return [name for name in METHODS if name in (self.own_method, *self.settings.adaptations)]

    def initialize(self) -> None:
        super().initialize()
        self.methods: dict[str, Adaptation] = {
            name: METHODS[name](self.model, getattr(self.settings, name)).to(self.device) for name in self.method_names
        }
        self._validating = ExitStack()

    def target_cases(self, training: Sequence[str], where: str) -> list[str]:
        needy = [name for name in self.method_names if METHODS[name].needs_targets]
        return preflight.find_targets(self.dataset, training, needy[0], where) if needy else []

    def take_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        patches = to_batch(batch, self.dataset, self.device)
        labelled = patches[: len(patches) - len(batch["partners"])]
        terms, result = self.risk(labelled)
        step = self._step(labelled, result, patches[len(labelled) :], batch["partners"].to(self.device))
        figures = {name: value.item() for name, value in terms.items()}
        started = [method for method in self.methods.values() if self.progress >= method.settings.start]
        for method in started:
            figures |= method.learn(step)
            if weight := method.settings.weight_at(self.progress):
                added = method.terms(step)
                figures |= {name: value.item() for name, value in added.items()}
                terms |= {name: weight * value for name, value in added.items()}
        loss = self.descend(terms)
        for method in started:
            method.follow(step)
        return {"loss": loss, "terms": figures}

    def _step(self, labelled: Batch, result: Pass, targets: Batch, partners: Tensor) -> Step:
        index, seed = self.steps_done, self.settings.seed
        return Step(
            self.model,
            self.autocast,
            labelled,
            result,
            targets,
            partners,
            self.configuration_manager.spacing,
            total=self.num_epochs * self.num_iterations_per_epoch,
            # Seeded anew in each step, so that no checkpoint has to hold a generator.
            rng=np.random.default_rng(None if seed is None else [seed, index, self.local_rank]),
        )

    @contextmanager
    def _predicting(self) -> Iterator[dict[str, Tensor] | None]:
        """Give the network the weights that predict. Yields those that it had, if they are others."""
        weights = next(filter(None, (method.predicting_weights() for method in self.methods.values())), None)
        if weights is None:
            yield None
            return
        trained = deepcopy(self.model.state_dict())
        self.model.load_state_dict(weights)
        try:
            yield trained
        finally:
            self.model.load_state_dict(trained)

    def on_validation_epoch_start(self) -> None:
        self._validating.enter_context(self._predicting())
        super().on_validation_epoch_start()

    def on_validation_epoch_end(self, val_outputs: list[dict[str, Any]]) -> None:
        super().on_validation_epoch_end(val_outputs)
        self._validating.close()

    def stop(self) -> None:
        self._validating.close()
        super().stop()

    def perform_actual_validation(self, save_probabilities: bool = False) -> None:
        with self._predicting():
            super().perform_actual_validation(save_probabilities)

    def write_checkpoint(self, path: Path, further: dict[str, Any]) -> None:
        methods = {name: method.state_dict() for name, method in self.methods.items()}
        with self._predicting() as trained:
            state = {_STATE: {"methods": methods, "trained": trained}} if methods else {}
            super().write_checkpoint(path, further | state)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        super().restore(checkpoint)
        for name, method in self.methods.items():
            method.load_state_dict(checkpoint[_STATE]["methods"][name])
        if self.methods and checkpoint[_STATE]["trained"] is not None:
            self.model.load_state_dict(checkpoint[_STATE]["trained"])

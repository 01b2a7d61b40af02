"""The settings of a training run. documentation/training.md describes each."""

import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Annotated, Any, Literal

from nnunet_joint.adaptation.adv import AdvSettings
from nnunet_joint.adaptation.augm import AugmSettings
from nnunet_joint.adaptation.jdot import JDOTSettings
from nnunet_joint.adaptation.meta import MetaSettings
from nnunet_joint.adaptation.registry import MethodName
from nnunet_joint.adaptation.self_ensembling import SelfEnsemblingSettings
from nnunet_joint.errors import InputError
from nnunet_joint.hardware import Precision
from nnunet_joint.parsing import Between, Count, Share, parse, without_version

FORMAT_VERSION = 1
"""Of the plans' `joint` block, and so of a trained model."""

VARIABLE = "nnUNetJoint_settings"

Optimiser = Literal["sgd", "adamw", "muon"]


@dataclass(frozen=True)
class Settings:
    num_epochs: Count = 1000
    num_iterations_per_epoch: Count = 250
    num_val_iterations_per_epoch: Count | None = None
    objective: Literal["marginal", "paper"] = "marginal"
    consistency_start: Share = 0.15
    modality_dropout: Share = 0.2
    shared_only: Share = 0.1
    clinical_augmentation: Share = 0.75
    pasted_lesions: Share = 0.6
    optimiser: Optimiser = "sgd"
    initial_lr: Annotated[float, Between(0)] | None = None
    precision: Precision = "auto"
    seed: Annotated[int, Between(0, 2**31)] | None = None
    adaptations: tuple[MethodName, ...] = ()
    augm: AugmSettings = field(default_factory=AugmSettings)
    adv: AdvSettings = field(default_factory=AdvSettings)
    self_ensembling: SelfEnsemblingSettings = field(default_factory=SelfEnsemblingSettings)
    jdot: JDOTSettings = field(default_factory=JDOTSettings)
    meta: MetaSettings = field(default_factory=MetaSettings)

    def to_block(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **asdict(self)}


def plans_block(plans: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The settings that plans hold, once their format version is known to be readable."""
    return without_version(plans.get("joint", {}), FORMAT_VERSION, f"{where}, joint")


def read_settings(plans: Mapping[str, Any], where: str) -> Settings:
    """The defaults, then the `joint` block of the plans that are called `where`, then the environment's JSON."""
    planned = plans_block(plans, where)
    parse(Settings, planned, f"{where}, joint")
    text = os.environ.get(VARIABLE, "").strip() or "{}"
    try:
        given = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"""{VARIABLE} is not JSON ({error}). Write it as '{{"num_epochs": 10}}'.""") from None
    return parse(Settings, _merged(planned, without_version(given, FORMAT_VERSION, VARIABLE)), VARIABLE)


def prediction_precision(plans: Mapping[str, Any]) -> Precision:
    """A model that was trained in bf16 may meet a processor without it, so only the environment can insist on that."""
    precision = read_settings(plans, "The model's plans.json").precision
    return read_settings({}, VARIABLE).precision if precision == "bf16" else precision


def _merged(under: Any, over: Any) -> Any:
    """Key by key at every depth, so that setting one value of a method keeps its others."""
    if isinstance(under, Mapping) and isinstance(over, Mapping):
        return {**under, **{key: _merged(under.get(key), value) for key, value in over.items()}}
    return over

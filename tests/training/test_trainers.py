import pickle
from dataclasses import fields
from typing import get_args, get_type_hints

import pytest

from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import Settings
from nnunet_joint.plugin import TRAINERS
from nnunet_joint.training import trainers


def test_hook_knows_exactly_the_trainers_that_are_written_out():
    names = set(trainers.__all__) - {"JointTrainer"}
    assert {name: getattr(trainers, name).method_name for name in names} == TRAINERS


@pytest.mark.parametrize("name", TRAINERS)
def test_trainer_can_be_sent_to_another_process_and_variants_are_subclasses(name):
    trainer = getattr(trainers, name)
    assert pickle.loads(pickle.dumps(trainer)) is trainer
    assert issubclass(trainer, trainers.nnUNetTrainerJSTABL) == name.startswith("nnUNetTrainerJSTABL")


def test_settings_offer_each_adaptation_and_have_its_block():
    choices, _ = get_args(get_type_hints(Settings)["adaptations"])
    assert get_args(choices) == tuple(ADAPTATIONS)
    assert set(ADAPTATIONS) <= {field.name for field in fields(Settings)}

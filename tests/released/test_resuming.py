"""A training that an earlier release stopped within an epoch goes on."""

import pytest
import torch
from released.folders import CHECKPOINT, RELEASES, TRAINERS, model_in
from support import CPU_PLANS

# nnU-Net divides by zero for a class that no patch of the validation shows.
pytestmark = [pytest.mark.trains, pytest.mark.filterwarnings("ignore:invalid value encountered in scalar divide")]

# Its checkpoints lack these settings, which stay off whatever a new run's default is.
LATER_SETTINGS = {"73a7c4b": {"any_modality": False, "painted_scans": 0, "pseudo_labels_at": ()}}


@pytest.mark.parametrize("name", TRAINERS)
@pytest.mark.parametrize("release", RELEASES)
def test_model_goes_on_training_with_its_settings(release, stored, in_process, name):
    from nnunetv2.run.run_training import get_trainer_from_args, maybe_load_checkpoint

    fold = model_in(stored, name) / "fold_0"
    before = torch.load(fold / CHECKPOINT, weights_only=False)
    # What nnUNetv2_train does with --c, without its final validation.
    trainer = get_trainer_from_args("1", "3d_fullres", 0, name, CPU_PLANS, True, torch.device("cpu"))
    maybe_load_checkpoint(trainer, continue_training=True, validation_only=False)
    trainer.run_training()
    after = torch.load(fold / "checkpoint_final.pth", weights_only=False)
    assert after["logging"]["train_losses"][:-1] == before["logging"]["train_losses"]
    assert after["network_weights"].keys() == before["network_weights"].keys()
    for method, state in before.get("joint_adaptation", {"methods": {}})["methods"].items():
        assert after["joint_adaptation"]["methods"][method].keys() == state.keys()

    settings = after["init_args"]["plans"]["joint"]
    for key, value in (before["init_args"]["plans"]["joint"] | LATER_SETTINGS.get(release, {})).items():
        if isinstance(value, dict):
            assert value.items() <= settings[key].items(), key
        elif key not in ("version", "precision"):
            assert settings[key] == value, key

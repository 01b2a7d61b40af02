"""What the server of warm.py imports. Nothing of ours is among it: each command has to find that itself."""

import importlib
import pkgutil

import nnunetv2

_USED = ("run", "inference.predict_from", "experiment_planning.plan_and", "training.nnUNetTrainer", "imageio")

for module in pkgutil.walk_packages(nnunetv2.__path__, "nnunetv2."):
    if module.name.removeprefix("nnunetv2.").startswith(_USED):
        importlib.import_module(module.name)

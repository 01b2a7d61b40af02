"""The names that nnU-Net looks for: one trainer, given each method that plugin.py lists."""

from nnunet_joint.plugin import TRAINERS
from nnunet_joint.training.trainer import JointTrainer

BY_NAME: dict[str, type[JointTrainer]] = {}
for _name, _method in TRAINERS.items():
    # The variants of jSTABL are its subclasses.
    _base = BY_NAME.get(_name.partition("_")[0], JointTrainer)
    BY_NAME[_name] = type(_name, (_base,), {"method_name": _method, "__module__": __name__})
globals().update(BY_NAME)

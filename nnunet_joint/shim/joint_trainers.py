"""With this folder in nnUNet_extTrainer, nnU-Net finds the trainers even where Python skips .pth files.

nnU-Net unloads this module after the search, so the trainers must be defined elsewhere to stay picklable.
"""

import os
from pathlib import Path

from nnunet_joint.plugin import install
from nnunet_joint.training.trainers.jstabl import (
    nnUNetTrainerJSTABL,
    nnUNetTrainerJSTABL_Adv,
    nnUNetTrainerJSTABL_Augm,
    nnUNetTrainerJSTABL_HighRes,
    nnUNetTrainerJSTABL_JDOT,
    nnUNetTrainerJSTABL_SelfEnsembling,
)
from nnunet_joint.training.trainers.meta import nnUNetTrainerJointMeta
from nnunet_joint.training.trainers.pipeline import nnUNetTrainerJointPipeline

__all__ = [
    "nnUNetTrainerJSTABL",
    "nnUNetTrainerJSTABL_Adv",
    "nnUNetTrainerJSTABL_Augm",
    "nnUNetTrainerJSTABL_HighRes",
    "nnUNetTrainerJSTABL_JDOT",
    "nnUNetTrainerJSTABL_SelfEnsembling",
    "nnUNetTrainerJointMeta",
    "nnUNetTrainerJointPipeline",
]

# nnUNet_extTrainer covers trainers only. The reader and the preprocessor need the hook, here and in spawned workers.
install()
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))

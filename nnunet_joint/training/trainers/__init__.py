"""The names that nnU-Net looks for: one trainer, given each method that plugin.py lists."""

from nnunet_joint.training.trainer import JointTrainer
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
    "JointTrainer",
    "nnUNetTrainerJSTABL",
    "nnUNetTrainerJSTABL_Adv",
    "nnUNetTrainerJSTABL_Augm",
    "nnUNetTrainerJSTABL_HighRes",
    "nnUNetTrainerJSTABL_JDOT",
    "nnUNetTrainerJSTABL_SelfEnsembling",
    "nnUNetTrainerJointMeta",
    "nnUNetTrainerJointPipeline",
]

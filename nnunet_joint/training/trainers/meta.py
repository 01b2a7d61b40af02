"""The import path of a trainer."""

from nnunet_joint.training.trainers import BY_NAME

nnUNetTrainerJointMeta = BY_NAME["nnUNetTrainerJointMeta"]

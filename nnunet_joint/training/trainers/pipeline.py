"""The import path of a trainer."""

from nnunet_joint.training.trainers import BY_NAME

nnUNetTrainerJointPipeline = BY_NAME["nnUNetTrainerJointPipeline"]

"""The import path of the trainer that all others are."""

from nnunet_joint.training.trainer import JointTrainer

__all__ = ["JointTrainer"]

"""The baseline's trainer."""

from nnunet_joint.training.trainer import JointTrainer


class nnUNetTrainerJointPipeline(JointTrainer):
    """A network for tissue and one for lesions, which learn nothing from each other."""

    method_name = "pipeline"

"""Meta's trainer."""

from nnunet_joint.training.trainer import JointTrainer


class nnUNetTrainerJointMeta(JointTrainer):
    """Two fused branches, of which the one for tissue learns to adapt to a patient's lesion."""

    method_name = "meta"

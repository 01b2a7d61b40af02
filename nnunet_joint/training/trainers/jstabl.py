"""jSTABL and its variants."""

from nnunet_joint.training.trainer import JointTrainer


class nnUNetTrainerJSTABL(JointTrainer):
    """One hetero-modal U-Net for tissue and lesions, trained on the joint risk."""

    method_name = "jstabl"


class nnUNetTrainerJSTABL_Augm(nnUNetTrainerJSTABL):
    """jSTABL that must give a scan the same tissue under a scanner's artefacts."""

    method_name = "augm"


class nnUNetTrainerJSTABL_Adv(nnUNetTrainerJSTABL):
    """jSTABL whose features must not reveal which dataset a scan came from."""

    method_name = "adv"


class nnUNetTrainerJSTABL_SelfEnsembling(nnUNetTrainerJSTABL):
    """jSTABL that must agree on the target scans with a moving average of itself."""

    method_name = "self_ensembling"


class nnUNetTrainerJSTABL_JDOT(nnUNetTrainerJSTABL):
    """jSTABL that draws the target scans towards the labelled ones by optimal transport."""

    method_name = "jdot"


class nnUNetTrainerJSTABL_HighRes(nnUNetTrainerJSTABL):
    """jSTABL on its forerunner's network, which never leaves full resolution."""

    method_name = "highres"

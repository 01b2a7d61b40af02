"""The trainers for jSTABL: joint segmentation of tissues and brain lesions (Dorent et al. 2021)."""

from nnunet_joint.losses.batch import Batch, Pass
from nnunet_joint.losses.objectives import OBJECTIVES, Terms
from nnunet_joint.training.risk import joint_risk
from nnunet_joint.training.trainers.adapting import AdaptingTrainer


class nnUNetTrainerJSTABL(AdaptingTrainer):
    """A hetero-modal U-Net, trained on the decomposed joint risk."""

    def prepare_model(self) -> None:
        # The paper has one softmax over all classes.
        if self.settings.objective != "paper":
            self.model.overlays = self.dataset.labels_of("lesion")

    def risk(self, batch: Batch) -> tuple[Terms, Pass]:
        return joint_risk(
            self.own_network,
            batch,
            OBJECTIVES[self.settings.objective],
            with_consistency=self.progress >= self.settings.consistency_start,
            autocast=self.autocast,
        )


class nnUNetTrainerJSTABL_HighRes(nnUNetTrainerJSTABL):
    """jSTABL on its forerunner's network (Dorent et al. 2019)."""


class nnUNetTrainerJSTABL_Augm(nnUNetTrainerJSTABL):
    """jSTABL whose result must not change under a scanner's artefacts."""

    own_method = "augm"


class nnUNetTrainerJSTABL_Adv(nnUNetTrainerJSTABL):
    """jSTABL whose features must not reveal which dataset a scan came from."""

    own_method = "adv"


class nnUNetTrainerJSTABL_SelfEnsembling(nnUNetTrainerJSTABL):
    """jSTABL that must agree with its own moving average on the target scans."""

    own_method = "self_ensembling"


class nnUNetTrainerJSTABL_JDOT(nnUNetTrainerJSTABL):
    """jSTABL whose features and labels on the target scans must be distributed as on the labelled ones."""

    own_method = "jdot"

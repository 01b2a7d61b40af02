"""The methods by the name that the settings know them under."""

from typing import Literal

from nnunet_joint.adaptation.adv import Adv
from nnunet_joint.adaptation.augm import Augm
from nnunet_joint.adaptation.jdot import JDOT
from nnunet_joint.adaptation.method import Adaptation
from nnunet_joint.adaptation.self_ensembling import SelfEnsembling

MethodName = Literal["augm", "adv", "self_ensembling", "jdot"]

METHODS: dict[MethodName, type[Adaptation]] = {
    "augm": Augm,
    "adv": Adv,
    "self_ensembling": SelfEnsembling,
    "jdot": JDOT,
}

"""The import path of jSTABL's trainers."""

from nnunet_joint.training.trainers import BY_NAME

globals().update({name: each for name, each in BY_NAME.items() if name.startswith("nnUNetTrainerJSTABL")})

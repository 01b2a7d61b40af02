"""With this folder in nnUNet_extTrainer, nnU-Net finds the trainers even where Python skips .pth files.

nnU-Net unloads this module after the search, so the trainers must be defined elsewhere to stay picklable.
"""

import os
from pathlib import Path

from nnunet_joint.plugin import install
from nnunet_joint.training.trainers import *  # noqa: F403 (nnU-Net looks for each by its name in this module)

# nnUNet_extTrainer covers trainers only. The reader and the preprocessor need the hook, here and in spawned workers.
install()
os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")]))

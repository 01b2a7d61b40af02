"""What the server of warm.py imports. Nothing of ours is among it: each command has to find that itself."""

import importlib
import pkgutil

import nnunetv2
from nnunetv2.experiment_planning.dataset_fingerprint.fingerprint_extractor import DatasetFingerprintExtractor

_USED = ("run", "inference.predict_from", "experiment_planning.plan_and", "training.nnUNetTrainer", "imageio")

for module in pkgutil.walk_packages(nnunetv2.__path__, "nnunetv2."):
    if module.name.removeprefix("nnunetv2.").startswith(_USED):
        importlib.import_module(module.name)

_stock_init = DatasetFingerprintExtractor.__init__


def _with_fewer_samples(self, *args, **kwargs):
    """nnU-Net draws 10⁸ voxels however small the dataset, which takes half a minute. No joint model uses them."""
    _stock_init(self, *args, **kwargs)
    self.num_foreground_voxels_for_intensitystats = 10**5


DatasetFingerprintExtractor.__init__ = _with_fewer_samples

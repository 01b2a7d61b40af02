"""What the server of warm.py imports. Nothing of ours is among it: each command has to find that itself.

It also cuts short some work of nnU-Net's own that costs as much on a tiny dataset as on a real one, and on which no
test depends. The demo's test, which starts cold, runs nnU-Net as it is.
"""

import gc
import importlib
import multiprocessing.dummy
import pkgutil
from pathlib import Path

import nnunetv2
from nnunetv2.experiment_planning.dataset_fingerprint.fingerprint_extractor import DatasetFingerprintExtractor
from nnunetv2.training.logging.nnunet_logger import LocalLogger
from nnunetv2.utilities import utils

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

# After each epoch it draws a picture of 16 million pixels, which takes longer than the epoch. Export needs the file.
LocalLogger.plot_progress_png = lambda _, folder: Path(folder, "progress.png").touch()

# It forks twelve processes to match file names, four times in one planning.
utils.Pool = multiprocessing.dummy.Pool

# Or each forked process would search all these objects for garbage, and so copy their memory.
gc.freeze()

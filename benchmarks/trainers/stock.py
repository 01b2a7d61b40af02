"""The stock trainer on the short run's schedule. nnU-Net finds it through nnUNet_extTrainer."""

from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from nnunet_joint.training.hardware import tune_for_cpu
from nnunet_joint.training.settings import read_settings


class nnUNetTrainerStockShort(nnUNetTrainer):
    def initialize(self) -> None:
        settings = read_settings({}, "the benchmark")
        self.num_epochs, self.num_iterations_per_epoch = settings.num_epochs, settings.num_iterations_per_epoch
        self.num_val_iterations_per_epoch = 1
        if self.device.type == "cpu":
            tune_for_cpu()
        super().initialize()

    def perform_actual_validation(self, save_probabilities: bool = False) -> None:
        """Skipped: with fold `all` it would predict the training cases, eight times each."""

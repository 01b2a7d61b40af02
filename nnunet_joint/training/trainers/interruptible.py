"""A training that a scheduler can stop at any step, and whose checkpoints are whole or absent."""

import errno
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from nnunetv2.training.nnUNetTrainer.nnUNetTrainer import nnUNetTrainer

from nnunet_joint.checkpoints import read_checkpoint
from nnunet_joint.errors import InputError
from nnunet_joint.files import remove_partial, written_atomically
from nnunet_joint.training.distributed import in_any_process

_STEPS = "joint_steps"
_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class _Stopped(Exception):
    pass


class InterruptibleTrainer(nnUNetTrainer):
    """nnU-Net saves between epochs. This also saves within one, and then goes on from that step.

    Attributes:
        finished_steps: What this epoch's steps returned.
    """

    finished_steps: tuple[dict[str, Any], ...] = ()
    stop_requested = False
    _handed_out = 0

    def take_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        """Train on one batch."""
        raise NotImplementedError

    def train_step(self, batch: dict[str, Any]) -> dict[str, Any]:
        # nnU-Net's loop always starts an epoch at its first step, so it is told again of those that are done.
        if self._handed_out == len(self.finished_steps):
            self.stop_if_requested()
            self.finished_steps += (self.take_step(batch),)
        self._handed_out += 1
        return self.finished_steps[self._handed_out - 1]

    def stop_if_requested(self) -> None:
        if in_any_process(self.stop_requested, self.device):
            raise _Stopped

    def on_epoch_end(self) -> None:
        self.finished_steps, self._handed_out = (), 0
        super().on_epoch_end()

    def run_training(self) -> None:
        if self.local_rank == 0:
            remove_partial(Path(self.output_folder))
        with self._catching_sigterm():
            try:
                super().run_training()
            except OSError as error:
                if error.errno not in _NO_ROOM:
                    raise
                raise self._no_room(Path(self.output_folder), error.strerror) from None
            except (_Stopped, RuntimeError) as error:
                # A scheduler signals the workers too, and the loader then raises.
                if not (isinstance(error, _Stopped) or self.stop_requested):
                    raise
                self.stop()

    def stop(self) -> None:
        if self.local_rank == 0 and not self.disable_checkpointing:
            epoch = self.current_epoch
            log = {key: values[:epoch] for key, values in self.logger.get_checkpoint().items()}
            with self._writing(Path(self.output_folder) / "checkpoint_latest.pth") as path:
                self.write_checkpoint(path, {"current_epoch": epoch, "logging": log, _STEPS: self.finished_steps})
        self.print_to_log_file(
            f"Stopped by SIGTERM after step {len(self.finished_steps)} of epoch {self.current_epoch}. Go on with --c."
        )
        for batches in (self.dataloader_train, self.dataloader_val):
            if hasattr(batches, "_finish"):
                batches._finish()
        sys.exit(128 + signal.SIGTERM)

    def save_checkpoint(self, filename: str) -> None:
        if self.local_rank != 0 or self.disable_checkpointing:
            super().save_checkpoint(filename)
            return
        with self._writing(Path(filename)) as temporary:
            self.write_checkpoint(temporary, {})

    def write_checkpoint(self, path: Path, further: dict[str, Any]) -> None:
        """nnU-Net's, with `further` entries."""
        super().save_checkpoint(str(path))
        if further:
            torch.save(read_checkpoint(path, trusted=True) | further, path)

    def load_checkpoint(self, filename_or_checkpoint: str) -> None:
        super().load_checkpoint(filename_or_checkpoint)
        self.restore(read_checkpoint(Path(filename_or_checkpoint), trusted=True))

    def restore(self, checkpoint: dict[str, Any]) -> None:
        """Take back the further entries."""
        self.finished_steps, self._handed_out = checkpoint.get(_STEPS, ()), 0

    @contextmanager
    def _writing(self, path: Path) -> Iterator[Path]:
        try:
            with written_atomically(path) as temporary:
                yield temporary
                with temporary.open("ab") as file:
                    os.fsync(file.fileno())
        except OSError as error:
            raise self._no_room(path, error.strerror) from None
        except RuntimeError as error:
            # What PyTorch's archive writer makes of a failed write.
            if "inline_container" not in str(error):
                raise
            raise self._no_room(path, "the disk is probably full") from None

    def _no_room(self, path: Path, cause: str | None) -> InputError:
        return InputError(f"{path} cannot be written ({cause}). Earlier checkpoints are whole: make room, and use --c.")

    @contextmanager
    def _catching_sigterm(self) -> Iterator[None]:
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        earlier = signal.signal(signal.SIGTERM, lambda *_: setattr(self, "stop_requested", True))
        try:
            yield
        finally:
            signal.signal(signal.SIGTERM, earlier)
        if self.stop_requested:  # It came after the last step, and the final checkpoint is saved.
            sys.exit(128 + signal.SIGTERM)

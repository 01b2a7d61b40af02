"""What a training needs of its machine, whatever the method: signals, loader workers, scaling and safe writes."""

import errno
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from batchgenerators.dataloading.nondet_multi_threaded_augmenter import NonDetMultiThreadedAugmenter
from batchgenerators.dataloading.single_threaded_augmenter import SingleThreadedAugmenter
from nnunetv2.utilities.default_n_proc_DA import get_allowed_n_proc_DA
from torch import Tensor, nn

from nnunet_joint.errors import InputError
from nnunet_joint.support import distributed, hardware
from nnunet_joint.support.files import writing, written_atomically

STOPPED_STATUS = 128 + signal.SIGTERM
# A scaler that starts at 2¹⁶ may have to halve as many times.
MOST_SKIPS = 20

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_MAKE_ROOM = "Earlier checkpoints are whole: make room, and use --c."


class Stopped(Exception):
    """All processes have agreed to stop."""


class Runtime:
    def __init__(self, device: torch.device, folder: Path) -> None:
        self.device = device
        self.folder = folder
        self.stop_requested = False
        self._skips = 0
        self._workers: list[NonDetMultiThreadedAugmenter] = []

    @contextmanager
    def running(self) -> Iterator[None]:
        """Note SIGTERM instead of dying of it, and leave no worker behind, however the block ends."""
        earlier = {number: signal.signal(number, _Handler(self, os.getppid())) for number in _signals_to_note()}
        try:
            yield
        except OSError as error:
            # A run also reads, so other errors need not come from a write.
            if error.errno in _NO_ROOM:
                with writing(self.folder, _MAKE_ROOM):
                    raise
            raise
        finally:
            while self._workers:
                self._workers.pop()._finish(timeout=2)
            for number, handler in earlier.items():
                signal.signal(number, handler)
        if self.stop_requested:
            sys.exit(STOPPED_STATUS)

    def stop_if_requested(self) -> None:
        """Every process must call this equally often, and waits here for the others."""
        if distributed.in_any_process(self.stop_requested, self.device):
            self.stop_requested = True
            raise Stopped

    def start_loaders(
        self, training: Any, validation: Any, transform: Callable[..., Any] | None
    ) -> tuple[Iterator[Any], Iterator[Any]]:
        """The batches of both loaders. If there are workers, they also apply `transform` to those of training."""
        # On a CPU, workers would take the cores that the network needs.
        wants_workers = not hardware.uses_cpu_backend(self.device) or "nnUNet_n_proc_DA" in os.environ
        count = get_allowed_n_proc_DA() if wants_workers else 0
        if not count:
            return SingleThreadedAugmenter(training, None), SingleThreadedAugmenter(validation, None)
        return self._in_workers(training, transform, count), self._in_workers(validation, None, (count + 1) // 2)

    def _in_workers(self, loader: Any, transform: Callable[..., Any] | None, count: int) -> Iterator[Any]:
        """The loader's batches, made by so many processes."""
        seeds = np.random.randint(2**31, size=count).tolist()
        pinned = self.device.type == "cuda"
        workers = NonDetMultiThreadedAugmenter(loader, transform, count, max(6, count // 2), seeds, pinned, 0.002)
        self._workers.append(workers)
        workers._start()  # Now, as in nnU-Net, before the network has threads of its own.

        def batches() -> Iterator[Any]:
            try:
                yield from workers
            except RuntimeError:
                # A scheduler signals the workers too. The next step then stops, together with the other processes.
                time.sleep(0 if self.stop_requested else 1)
                if not self.stop_requested:
                    raise InputError(
                        f"{self.folder}: a worker of the loader has died; any cause is printed above. If memory ran "
                        "out, lower nnUNet_n_proc_DA. Go on with --c."
                    ) from None
            while True:
                yield {}

        return batches()

    def update(
        self,
        network: nn.Module,
        optimiser: torch.optim.Optimizer,
        scaler: Any,
        figures: Mapping[str, Tensor],
        step: int,
    ) -> tuple[dict[str, float], bool]:
        """Apply the gradients unless they are not finite. Returns the figures as numbers, and whether it did.

        This is where a step waits for the device.
        """
        distributed.average_gradients(list(network.parameters()))
        scaler.unscale_(optimiser)
        norm = torch.nn.utils.clip_grad_norm_(network.parameters(), 12)
        size, *numbers = torch.stack([each.detach().float() for each in (norm, *figures.values())]).tolist()
        values = dict(zip(figures, numbers, strict=True))
        is_finite = bool(np.isfinite(size))
        if is_finite:
            scaler.step(optimiser)
        scaler.update()
        self._skips = 0 if is_finite else self._skips + 1
        if self._skips >= MOST_SKIPS:
            names = ", ".join(name for name, value in values.items() if name != "loss" and not np.isfinite(value))
            culprit = f"the loss term {names}" if names else "the gradient"
            raise InputError(
                f"{self.folder}: {culprit} is not finite in step {step}, "
                f"nor were the {MOST_SKIPS - 1} before. No weight took those steps. "
                'Go on with --c and a lower initial_lr, or with "precision": "fp32".'
            )
        return values, is_finite


def _signals_to_note() -> list[signal.Signals]:
    if threading.current_thread() is not threading.main_thread():
        return []
    return [signal.SIGTERM, signal.SIGINT] if multiprocessing.parent_process() else [signal.SIGTERM]


@dataclass(frozen=True)
class _Handler:
    runtime: Runtime
    parent: int

    def __call__(self, number: int, _: object) -> None:
        # PyTorch has the processes that it spawns interrupted when their parent dies.
        if number == signal.SIGINT and os.getppid() == self.parent:
            raise KeyboardInterrupt
        self.runtime.stop_requested = True


def _drop_handlers() -> None:
    """A forked worker that kept ours could not be ended, and its parent would wait for it for ever."""
    for number, default in ((signal.SIGTERM, signal.SIG_DFL), (signal.SIGINT, signal.default_int_handler)):
        if isinstance(signal.getsignal(number), _Handler):
            signal.signal(number, default)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_handlers)


@contextmanager
def forwarding_sigterm() -> Iterator[None]:
    """For the parent of the processes of -num_gpus: it must outlive them, as a scheduler kills all once it is gone."""

    def forward(*_: object) -> None:
        if not (children := multiprocessing.active_children()):
            sys.exit(STOPPED_STATUS)
        for child in children:
            child.terminate()

    earlier = signal.signal(signal.SIGTERM, forward)
    try:
        yield
    except torch.multiprocessing.ProcessExitedException as error:
        if error.exit_code not in (STOPPED_STATUS, -signal.SIGTERM):
            raise
        sys.exit(STOPPED_STATUS)
    finally:
        signal.signal(signal.SIGTERM, earlier)


@contextmanager
def written_durably(path: Path) -> Iterator[Path]:
    """A checkpoint is whole or absent, also after a power cut."""
    with writing(path, _MAKE_ROOM), written_atomically(path) as temporary:
        try:
            yield temporary
        except RuntimeError as error:
            # What PyTorch's archive writer makes of a failed write.
            if "inline_container" in str(error):
                raise OSError(errno.ENOSPC, "the disk is probably full") from None
            raise
        with temporary.open("ab") as file:
            os.fsync(file.fileno())

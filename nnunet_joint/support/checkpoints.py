"""Reading nnU-Net's checkpoints."""

import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch

from nnunet_joint.errors import InputError


def read_checkpoint(path: Path, *, trusted: bool = False) -> dict[str, Any]:
    """Unless it is `trusted`, it may hold nothing but tensors, plain values, and the NumPy numbers of nnU-Net's log."""
    scalar: Any = np.float64(0).__reduce__()[0]
    kinds = [type(np.dtype(kind)) for kind in ("f2", "f4", "f8", "i4", "i8", "?")]
    # NumPy 1 and 2 pickle a number under different names.
    names = [(scalar, f"numpy.{core}.multiarray.scalar") for core in ("core", "_core")]
    try:
        with torch.serialization.safe_globals([*names, np.dtype, *kinds]):
            checkpoint = torch.load(path, map_location="cpu", weights_only=not trusted)
    except Exception as error:  # A damaged archive can raise anything.
        if isinstance(error, pickle.UnpicklingError) and not trusted:
            raise InputError(
                f"{path} is damaged, or holds more than weights and could run code. Get the checkpoint again."
            ) from None
        cause = str(error).partition("\n")[0][:80]
        raise InputError(f"{path} cannot be loaded ({cause}). Copy the checkpoint again.") from None
    if not isinstance(checkpoint, dict) or "network_weights" not in checkpoint:
        raise InputError(f"{path} holds no network_weights. Give a checkpoint of nnU-Net.")
    return checkpoint

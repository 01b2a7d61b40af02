"""Checks a folder before nnU-Net predicts it, since an error in a worker process comes late and unreadable."""

from collections.abc import Mapping, Sequence
from typing import Any

from nnunet_joint.errors import InputError, raise_all
from nnunet_joint.imaging.reader import files_by_channel
from nnunet_joint.imaging.scan import read_scan


def check_inputs(cases: Sequence[Sequence[str]], dataset_json: Mapping[str, Any]) -> None:
    """Read every case once, and raise one InputError that lists all that cannot be predicted."""
    channels = dataset_json["channel_names"]
    faults = []
    for names in cases:
        try:
            files = files_by_channel(names)
            if max(files) >= len(channels):
                listed = ", ".join(f"_{int(index):04d} for {name}" for index, name in channels.items())
                raise InputError(f"{files[max(files)]} names a channel that the model lacks. Use {listed}.")
            read_scan(files)
        except InputError as error:
            faults.append(str(error))
    raise_all(faults)

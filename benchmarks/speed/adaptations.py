"""What a training step of each adaptation costs, as a ratio to a plain step in the same run.

    python benchmarks/adaptation_cost.py WORK [--steps 20]

WORK is a folder that comparison.py has prepared. The trainers take turns step by step, each with its method at full
weight. A step includes loading and augmenting its patches.
"""

import argparse
import json
import os
import tempfile
import time
from collections import defaultdict
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from accuracy import DATASET_ID
from comparison import TRAINER_OF
from nnunetv2.run.run_training import get_trainer_from_args

from nnunet_joint.cli.console import command
from nnunet_joint.methods import jdot
from nnunet_joint.methods.registry import ADAPTATIONS
from nnunet_joint.methods.settings import VARIABLE
from nnunet_joint.selftest.workspace import CPU_PLANS, Workspace

_UNTIMED_STEPS = 2


def started_trainer(name: str, device: torch.device) -> Any:
    trainer = get_trainer_from_args(str(DATASET_ID), "3d_fullres", "all", name, CPU_PLANS, device=device)
    trainer.print_to_log_file = lambda *_, **__: None
    trainer.on_train_start()
    trainer.current_epoch = trainer.num_epochs - 1
    trainer.on_train_epoch_start()
    return trainer


def measure(steps: int, device: torch.device) -> dict[str, float]:
    """The seconds of each trainer's steps, and under "solver" those of JDOT's transport problems."""
    trainers = {name: started_trainer(TRAINER_OF[name], device) for name in ("jstabl", *ADAPTATIONS)}
    seconds: dict[str, float] = defaultdict(float)
    solve = jdot.coupling

    def timed_coupling(cost: torch.Tensor) -> torch.Tensor:
        start = time.perf_counter()
        result = solve(cost)
        seconds["solver"] += time.perf_counter() - start
        return result

    with patch.object(jdot, "coupling", timed_coupling):
        for step in range(-_UNTIMED_STEPS, steps):
            if step == 0:
                seconds.clear()
            for name, trainer in trainers.items():
                start = time.perf_counter()
                trainer.train_step(next(trainer.dataloader_train))
                seconds[name] += time.perf_counter() - start
    return seconds


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("work", type=Path)
    parser.add_argument("--steps", type=int, default=20)
    parser.add_argument("-device", default="cpu")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as results:
        os.environ |= Workspace(arguments.work).variables | {"nnUNet_results": results}
        os.environ[VARIABLE] = json.dumps({"seed": 0})
        seconds = measure(arguments.steps, torch.device(arguments.device))
    print("| Method | Plain steps |\n| --- | --- |")
    for name in ADAPTATIONS:
        print(f"| {name} | {seconds[name] / seconds['jstabl']:.2f} |")
    print(f"The solver takes {seconds['solver'] / seconds['jdot']:.1%} of JDOT's step.")


if __name__ == "__main__":
    main()

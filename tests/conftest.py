import os
import shutil

import pytest
import torch
from support import Shell

from nnunet_joint.synthesis.cohort import write_cohort


def pytest_configure(config):
    """Give each worker cores of its own: nnU-Net's commands start a thread for every core that they may use."""
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, worker = sorted(os.sched_getaffinity(0)), config.workerinput
        own = cores[int(worker["workerid"][2:]) :: worker["workercount"]] or cores
        os.sched_setaffinity(0, own)
        os.environ["OMP_NUM_THREADS"] = str(len(own))
        torch.set_num_threads(len(own))


@pytest.fixture(scope="session")
def tiny_cohort(tmp_path_factory):
    """Three controls and three patients at 7 mm. Read only."""
    folder = tmp_path_factory.mktemp("cohort")
    write_cohort(folder, subjects=3, spacing_mm=7, seed=1)
    return folder


@pytest.fixture
def cohort(tiny_cohort, tmp_path):
    """A copy to damage."""
    return shutil.copytree(tiny_cohort, tmp_path / "my scans ä")


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)

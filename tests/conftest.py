import shutil

import pytest
from support import Shell

from nnunet_joint.synthesis.cohort import write_cohort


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

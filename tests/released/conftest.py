import shutil

import pytest
from released.folders import folder_of
from support import Shell

from nnunet_joint import plugin


@pytest.fixture
def stored(release, tmp_path):
    """A shell in a copy of the folder of the test's `release`."""
    return Shell(shutil.copytree(folder_of(release), tmp_path / "copy"))


@pytest.fixture
def in_process(stored, monkeypatch):
    """Let nnU-Net work on the `stored` files in this process, which saves the seconds that a command takes to start."""
    for name, value in stored.variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("nnUNetJoint_settings", '{"precision": "fp32"}')
    plugin.install()

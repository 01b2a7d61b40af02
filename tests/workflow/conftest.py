import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest
from support import SCRIPTS, Shell

CHECKOUT = Path(__file__).parents[2]


@pytest.fixture(scope="session")
def wheel(tmp_path_factory):
    """Built from a git URL of the checkout as it is now, so it lacks whatever git would leave out."""
    folder = tmp_path_factory.mktemp("wheel")
    repository = tmp_path_factory.mktemp("repository")
    git = ["git", "--git-dir", repository, "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for command in (
        [*git, "init", "--bare"],
        [*git, "--work-tree", CHECKOUT, "add", "--all"],
        [*git, "--work-tree", CHECKOUT, "commit", "--no-verify", "--message", "all"],
        [sys.executable, "-m", "pip", "wheel", "--no-deps", "--no-build-isolation", f"git+{repository.as_uri()}"],
    ):
        subprocess.run(command, check=True, capture_output=True, cwd=folder)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="session")
def make_environment(tmp_path_factory, wheel):
    """Makes environments that have nnU-Net's commands and our wheel, and cannot see the checkout."""

    def make(*pip_options):
        root = tmp_path_factory.mktemp("environment")
        venv.create(root, symlinks=True)
        # A folder that a .pth file names lends its packages, but its own .pth files stay unread.
        (site,) = root.glob("lib/python*/site-packages")
        (site / "lent.pth").write_text(sysconfig.get_path("purelib"))
        python = root / "bin" / "python"
        install = [python, "-m", "pip", "install", "--no-deps", "--no-index", "--ignore-installed", *pip_options, wheel]
        subprocess.run(install, check=True, capture_output=True, cwd=root)
        for script in SCRIPTS.glob("nnUNetv2_*"):
            copy = Path(shutil.copy(script, root / "bin"))
            copy.write_text(script.read_text().replace(str(SCRIPTS), str(root / "bin")))
        return root / "bin"

    return make


@pytest.fixture(scope="session")
def demo(tmp_path_factory, make_environment):
    """The main workflow, run from the wheel. The one model of the tests that has learnt something."""
    shell = Shell(tmp_path_factory.mktemp("demo"), make_environment(), warm=False)
    shell.output = shell.run("nnUNetJoint_demo", "-o", shell.root, "--steps", 100)
    return shell

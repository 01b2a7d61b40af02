import os
import shutil
import tempfile

import pytest
import torch
from support import Shell

from nnunet_joint.selftest.cohort import write_cohort
from nnunet_joint.support.hardware import cpu_has_bf16


def pytest_configure(config):
    """Give each worker cores of its own: nnU-Net's commands start a thread for every core that they may use."""
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory()
        os.environ["XDG_CACHE_HOME"] = cache.name
        config.add_cleanup(cache.cleanup)
        # Commands then compute in float32 on every machine, unless a test asks for bf16.
        if cpu_has_bf16():
            os.environ["ATEN_CPU_CAPABILITY"] = "avx2"
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores, worker = sorted(os.sched_getaffinity(0)), config.workerinput
        own = cores[int(worker["workerid"][2:]) :: worker["workercount"]] or cores
        os.sched_setaffinity(0, own)
        os.environ["OMP_NUM_THREADS"] = str(len(own))
        torch.set_num_threads(len(own))


def pytest_collection_modifyitems(items):
    """The files that train go first, so that the workers end together."""
    items.sort(key=lambda item: item.path.parent.name != "workflow")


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


@pytest.fixture(scope="session")
def browser(tmp_path_factory):
    """Headless Chromium, which can reach no host. It saves downloads in `browser.downloads`."""
    from selenium import webdriver

    options, downloads = webdriver.ChromeOptions(), tmp_path_factory.mktemp("downloads")
    program, driver = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")
    assert program and driver, "Put chromium and chromedriver on the PATH; `make browser` installs them."
    options.binary_location = program
    flags = "headless disable-gpu disable-quic disable-background-networking disable-component-update disable-sync"
    for flag in (
        *flags.split(),
        "disable-dev-shm-usage",
        "window-size=1400,1000",
        "host-resolver-rules=MAP * ~NOTFOUND",
    ):
        options.add_argument(f"--{flag}")
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        options.add_argument("--no-sandbox")
    options.add_experimental_option("prefs", {"download.default_directory": str(downloads)})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as session:
        session.downloads = downloads
        yield session


@pytest.fixture
def shell(tmp_path):
    return Shell(tmp_path)

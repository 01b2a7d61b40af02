"""Starts a command's own script in a process that is forked from one that has imported nnU-Net already.

Each of nnU-Net's commands, and each of its workers, otherwise spends 5 to 15 seconds on imports. The tests of the hook
and of the wheel start cold, and with COLD_TESTS=1 all do.
"""

import contextlib
import multiprocessing
import os
import runpy
import signal
import sys
import tempfile
from pathlib import Path

import pytest
import torch

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["warm_imports"])


class WarmProcess:
    """The part of subprocess.Popen that the tests use."""

    def __init__(self, command, environment, folder):
        self._outputs = tempfile.TemporaryDirectory()
        self._files = [Path(self._outputs.name) / name for name in ("output", "errors")]
        self._process = _CONTEXT.Process(target=_become, args=(command, environment, folder, self._files))
        with pytest.MonkeyPatch.context() as patch:
            # For the server, which the first process starts.
            patch.setenv("PYTHONPATH", str(Path(__file__).parent))
            patch.setenv("nnUNet_def_n_proc", "1")
            self._process.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._process.join()
        self._outputs.cleanup()

    @property
    def returncode(self):
        return self._process.exitcode

    def poll(self):
        return self.returncode

    def kill(self):
        """With its workers."""
        if self._process.is_alive():
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def communicate(self, timeout=None):
        self._process.join(timeout)
        return tuple(path.read_text() for path in self._files)


def _become(command, environment, folder, files):
    os.setpgrp()
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    for descriptor, path in enumerate(files, 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT), descriptor)
    # nnU-Net's workers are forked too, and would hang in OpenMP if their parent had used threads.
    torch.set_num_threads(1)
    torch.set_num_threads = lambda _: None
    fork = multiprocessing.get_context("fork")
    multiprocessing.set_start_method("fork", force=True)
    multiprocessing.get_context = lambda *_: fork
    try:
        sys.argv = command[1:] if Path(command[0]).name == "python" else command
        runpy.run_path(sys.argv[0], run_name="__main__")
    except Exception:
        sys.excepthook(*sys.exc_info())  # As the interpreter would, and multiprocessing does not.
        sys.exit(1)

"""Our C kernels, compiled on the machine that runs them, so that no wheel has to fit it."""

import ctypes
import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from nnunet_joint.support.files import written_atomically

_FLAGS = ("-O3", "-mavx2", "-mfma", "-fopenmp", "-shared", "-fPIC")


@cache
def kernels() -> ctypes.CDLL | None:
    """None without Linux, AVX2 and a C compiler that knows OpenMP."""
    if sys.platform != "linux" or torch.backends.cpu.get_cpu_capability() not in ("AVX2", "AVX512"):
        return None
    sources = sorted(Path(__file__).parent.glob("*.[ch]"))
    compiler = os.environ.get("CC") or "cc"
    recipe = repr([compiler, _FLAGS, os.uname().machine, *(each.read_bytes() for each in sources)])
    name = f"kernels-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}"
    try:
        with tempfile.TemporaryDirectory() as folder:
            library = Path(folder) / "kernels.so"
            if stored := _load_stored(name):
                library.write_bytes(stored)
                with suppress(OSError):  # Another node of a cluster may have made it.
                    return ctypes.CDLL(str(library))
            command = [*shlex.split(compiler), *_FLAGS, *(str(each) for each in sources if each.suffix == ".c")]
            subprocess.run([*command, "-o", library], check=True, capture_output=True)
            _store(name, library.read_bytes())
            return ctypes.CDLL(str(library))
    except (OSError, ValueError, subprocess.SubprocessError):
        warnings.warn(
            f"The compiler {compiler} made no kernels, so float32 takes about twice as long on this CPU. "
            "Install gcc, or name a C compiler with OpenMP in CC.",
            RuntimeWarning,
            stacklevel=1,
        )
        return None


def call(name: str, *arguments: object) -> int:
    """Run a kernel. It takes a tensor, which must be contiguous float32, as its address."""
    tensors = [each for each in arguments if isinstance(each, torch.Tensor)]
    assert all(each.is_contiguous() and each.dtype == torch.float32 for each in tensors)
    given = (ctypes.c_void_p(each.data_ptr()) if isinstance(each, torch.Tensor) else each for each in arguments)
    return getattr(kernels(), name)(*given)


def _cache() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "nnunet-joint"


def _load_stored(name: str) -> bytes | None:
    """None unless it is this user's own, and whole: loading half a library ends the process."""
    with suppress(OSError, RuntimeError):
        path = _cache() / name
        content = path.read_bytes()
        if path.stat().st_uid == os.getuid() and content[:32] == hashlib.sha256(content[32:]).digest():
            return content[32:]
    return None


def _store(name: str, library: bytes) -> None:
    with suppress(OSError, RuntimeError):
        _cache().mkdir(0o700, parents=True, exist_ok=True)
        with written_atomically(_cache() / name) as temporary:
            temporary.write_bytes(hashlib.sha256(library).digest() + library)

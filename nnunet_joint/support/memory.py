"""How a process that works through many large arrays holds its memory."""

import atexit
import ctypes
import gc
import os
import platform
from pathlib import Path

# The parameters of glibc's mallopt.
_TRIM_THRESHOLD = -1
_MAP_THRESHOLD = -3
_MOST_ARENAS = -8


def keep_freed_memory(*, in_threads: bool = False) -> None:
    """Spare the page fault for each 4 kB of each new array.

    glibc is to keep what arrays of up to 64 MB free. Larger ones would leave gaps that triple the memory, so they come
    fresh, in huge pages. NumPy asks for those anyway, and PyTorch does if it has not allocated a tensor yet.

    Args:
        in_threads: Have new threads share the main heap, as their own heaps are always returned.
    """
    if platform.libc_ver()[0] == "glibc":
        if Path("/sys/kernel/mm/transparent_hugepage").is_dir():
            os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
        libc = ctypes.CDLL(None)
        if not libc.mallopt(_MAP_THRESHOLD, 2**26):
            libc.mallopt(_MAP_THRESHOLD, 2**25)  # The most that glibc before 2.35 takes.
        libc.mallopt(_TRIM_THRESHOLD, 2**30)
        if in_threads:
            libc.mallopt(_MOST_ARENAS, 1)


def collect_garbage_seldom() -> None:
    """For a command: Python would search the million objects of PyTorch's import again and again, and at the exit."""
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)

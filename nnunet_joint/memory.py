"""How a process that works through many large arrays holds its memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MOST_MAPPED_BLOCKS, _MOST_ARENAS = -1, -4, -8


def keep_freed_memory(*, in_threads: bool = False) -> None:
    """Stop glibc from returning each large array to the system, which costs a page fault per 4 kB of the next one.

    Args:
        in_threads: Have new threads share the main heap, as their own heaps are always returned.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MOST_MAPPED_BLOCKS, 0)
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        if in_threads:
            libc.mallopt(_MOST_ARENAS, 1)

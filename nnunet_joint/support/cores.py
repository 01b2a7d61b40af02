"""How many cores there are to use."""

import os


def usable_cores() -> int:
    """The cores that this process may run on, which under a job scheduler are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1

"""How many cores there are to use."""

import os
import threading


def usable_cores() -> int:
    """The cores that this process may run on, which under a job scheduler are fewer than the machine has."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


USING_PYTORCH = threading.Lock()
"""One thread at a time: deepbet keeps a scan's box in its object, and it and our networks each need gigabytes. Nor can
two threads safely import the same packages."""

"""For `speed stock`: python -S time_hook.py CHECKOUT prints the milliseconds that the hook adds to Python's start."""

import os  # noqa: F401 (A Python that reads .pth files has it already.)
import sys
import time

if __name__ == "__main__":
    sys.path.insert(0, sys.argv[1])
    start = time.perf_counter()
    import nnunet_joint.plugin

    nnunet_joint.plugin.install()
    print(1000 * (time.perf_counter() - start))

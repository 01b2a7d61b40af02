"""The time and memory of nnUNetJoint_convert, against reading and writing the same files with SimpleITK.

    python benchmarks/conversion.py DATA [--cases 30 300] [--folder brats2018_2mm/train]

The cases are links to the BraTS cases in that folder of DATA. Both programs run on one thread, from a cold start.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle
from pathlib import Path

from nnunet_joint.cli.console import command
from nnunet_joint.errors import InputError
from nnunet_joint.selftest.workspace import installed

_COPY = """
import pathlib, sys, SimpleITK as sitk
for path in pathlib.Path(sys.argv[1]).iterdir():
    sitk.WriteImage(sitk.ReadImage(path), pathlib.Path(sys.argv[2], path.name))
"""


def measure(*words: object, **variables: str) -> tuple[float, float]:
    """Seconds, and the peak memory in MB."""
    start = time.perf_counter()
    environment = os.environ | variables | {"OMP_NUM_THREADS": "1", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(list(map(str, words)), env=environment, stdout=quiet, stderr=quiet)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise InputError(f"{words[0]} failed. Run it on the same folder to see why.")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


@command
def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cases", type=int, nargs="+", default=[30, 300])
    parser.add_argument("--folder", default="brats2018_2mm/train")
    arguments = parser.parse_args()
    originals = sorted(path.parent for path in (arguments.data / arguments.folder).glob("*/*_seg.nii.gz"))
    if not originals:
        raise InputError(f"{arguments.data / arguments.folder} holds no BraTS cases. Check the path.")
    converter = installed("nnUNetJoint_convert")
    print("| Cases | Time, against SimpleITK | Seconds a case | Peak MB |\n| --- | --- | --- | --- |")
    for count in arguments.cases:
        with tempfile.TemporaryDirectory() as work:
            scans, copies = Path(work, "scans"), Path(work, "copies")
            scans.mkdir()
            copies.mkdir()
            for number, case in zip(range(count), cycle(originals)):
                for path in case.glob("*.nii.gz"):
                    (scans / path.name.replace(case.name, f"case{number}")).symlink_to(path.absolute())
            theirs, _ = measure(sys.executable, "-c", _COPY, scans, copies)
            ours, peak = measure(converter, "-d", 999, "--source", "brats2018", scans, "-np", 1, nnUNet_raw=work)
        print(f"| {count} | {ours / theirs:.2f} | {ours / count:.2f} | {peak:.0f} |", flush=True)


if __name__ == "__main__":
    main()

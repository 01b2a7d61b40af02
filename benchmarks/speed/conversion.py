"""The time and memory of nnUNetJoint_convert, against reading and writing the same files with SimpleITK.

The cases are links to the BraTS cases in a folder of DATA. Both programs run on one thread, from a cold start.
"""

import sys
import tempfile
from argparse import ArgumentParser, Namespace
from itertools import cycle
from pathlib import Path

from benchmarks.shared.cases import find_gliomas
from benchmarks.shared.console import add_folders, print_header, print_row
from benchmarks.shared.timing import time_command
from nnunet_joint.cli.console import count
from nnunet_joint.selftest.workspace import installed

_ONE_THREAD = {"OMP_NUM_THREADS": "1", "ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}


def add_arguments(parser: ArgumentParser) -> None:
    add_folders(parser, "data")
    parser.add_argument("--cases", type=count, nargs="+", default=[30, 300], metavar="N")
    parser.add_argument("--folder", default="brats2018_2mm/train", help="(default: %(default)s)")


def run(arguments: Namespace) -> None:
    originals = find_gliomas(arguments.data, arguments.folder)
    print_header("Cases", "Time, against SimpleITK", "Seconds a case", "Peak MB")
    for cases in arguments.cases:
        with tempfile.TemporaryDirectory() as work:
            scans, copies = Path(work, "scans"), Path(work, "copies")
            scans.mkdir()
            copies.mkdir()
            for number, case in zip(range(cases), cycle(originals)):
                for path in (*case.scans.values(), *case.references):
                    (scans / path.name.replace(case.name, f"case{number}")).symlink_to(path)
            log = Path(work, "commands.log")
            copy = [sys.executable, Path(__file__).with_name("plain_copy.py"), scans, copies]
            theirs = time_command(copy, log, _ONE_THREAD)
            convert = [installed("nnUNetJoint_convert"), "-d", 999, "--source", "brats2018", scans, "-np", 1]
            ours = time_command(convert, log, _ONE_THREAD | {"nnUNet_raw": work})
        ratio = ours.seconds / theirs.seconds
        print_row(cases, f"{ratio:.2f}", f"{ours.seconds / cases:.2f}", f"{ours.largest_mb:.0f}")

"""For test_plugin.py. The functions do their own imports, since what is imported, and when, is under test."""

import json
import os
import sys
from pathlib import Path


def print_modules():
    print(*sys.modules)


def look_up(package, names):
    """Print the module in which nnU-Net finds each class."""
    import nnunetv2
    from nnunetv2.utilities.find_class_by_name import recursive_find_python_class

    for name in names:
        found = recursive_find_python_class(f"{nnunetv2.__path__[0]}/{package}", name, f"nnunetv2.{package}")
        print(found and found.__module__)


def look_up_reader_before_and_after_installing():
    from nnunetv2.imageio.reader_writer_registry import recursive_find_reader_writer_by_name

    look_up("imageio", ["JointIO"])

    from nnunet_joint import plugin

    del os.environ["nnUNetJoint_hook"]  # noqa: SIM112
    plugin.install()
    print(recursive_find_reader_writer_by_name("JointIO").__name__)


def score_with_a_stock_reader(folder):
    from nnunetv2.evaluation.evaluate_predictions import compute_metrics_on_folder
    from nnunetv2.imageio.simpleitk_reader_writer import SimpleITKIO

    compute_metrics_on_folder(folder, folder, "summary.json", SimpleITKIO(), ".nii.gz", [1, 8], num_processes=1)
    summary = json.loads(Path("summary.json").read_text())
    print(summary["foreground_mean"]["Dice"], "nnunet_joint.errors" in sys.modules)
